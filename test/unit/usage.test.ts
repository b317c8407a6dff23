import { expect, test } from "vitest";
import { COMMANDS } from "../../src/cli/commands/registry.ts";
import { folderWith, installer } from "../support/cli.ts";

test("installer alone says what it is and where to start", () => {
  const { status, stderr } = installer([]);
  expect(stderr).toMatch(
    /takes a blank disk[\s\S]*installer inspect[\s\S]*installer new[\s\S]*sudo installer recipe/,
  );
  expect(status).toBe(2);
});

test("--help fits in 50 lines of 80 columns, and has every command but those of a boot", () => {
  const lines = installer(["--help"]).stdout.trimEnd().split("\n");
  expect(lines.length).toBeLessThanOrEqual(50);
  expect(lines.filter((line) => line.length > 80)).toEqual([]);
  const listed = lines.flatMap((line) => /^ {2}(\S+)/.exec(line)?.[1] ?? []);
  expect(COMMANDS.map(({ name }) => name).filter((name) => !listed.includes(name.split(" ")[0]))).toEqual([
    "unlock-var",
    "mount-sys",
    "medium-boot",
  ]);
});

test.for([...COMMANDS.map(({ name }) => name), "delta"])("the help of %s has an example", (name) => {
  expect(installer([...name.split(" "), "--help"]).stdout).toMatch(
    /^Examples:\n +# .*\n.*(installer|abroot) /m,
  );
});

test.for([
  ["valdate r.json", 2, "there is no command valdate", "did you mean installer validate?"],
  ["stauts", 4, "there is no command or recipe stauts", "did you mean installer status?"],
  ["upgarde --force", 2, "there is no command upgarde", "did you mean installer upgrade?"],
  ["delta craete a b", 2, "delta is followed by create, publish", "did you mean installer delta create?"],
  ["version", 4, "there is no command or recipe version", "did you mean installer --version?"],
  ["launch vm.img", 2, "there is no command launch", "see installer --help"],
  ["plan -f r.json", 2, "unknown flag -f", "see installer plan --help"],
  ["new --preset", 2, "--preset needs a value", "see installer new --help"],
  ["try --platform arm64 r.json", 2, 'not "arm64"', "did you mean linux/arm64?"],
  ["try --memory 2 r.json", 2, "--memory 2 is 2 MiB", "such as 2GiB"],
  ["plan --jsn r.json", 2, "unknown flag --jsn", "did you mean --json?"],
  ["new --firmware uefi", 2, '--firmware takes bios, efi or both, not "uefi"', "did you mean efi?"],
  ["pkg instal vim", 2, "pkg takes ", "installer pkg"],
  ["new --preset singel", 2, 'there is no preset "singel"', 'did you mean "single"?'],
  ["new --preset ab", 2, "new needs --disk and --source", "at a terminal it asks"],
  ["diff old", 2, "diff needs NEW", "for example: installer diff "],
  ["medium r.json", 2, "medium needs --output", "for example: sudo installer medium "],
  ["validate r.json more.json", 2, "validate does not take more.json", "see installer validate --help"],
  ["try r.json -- -snapshot", 2, "try does not take -snapshot", "see installer try --help"],
  ["r.json -- --dry-run", 2, "install does not take --dry-run", "see installer --help"],
  ["new --preset -- ab", 2, "--preset needs a value", "see installer new --help"],
  ["kargs -- show quiet", 2, "kargs show takes no arguments", "see installer kargs --help"],
])("installer %s", ([line, exitCode, message, hint]) => {
  const { status, stderr } = installer(line.split(" "), { cwd: folderWith({ "r.json": "{}" }) });
  expect(stderr).toContain(message);
  expect(stderr.split("\nhint: ")[1]).toContain(hint);
  expect(status).toBe(exitCode);
});

test.for(["r.json", "--help", "status", "1e3"])("after --, %s is a file's name", (name) => {
  const cwd = folderWith({ [name]: "{" });
  for (const command of ["validate", "--dry-run"]) {
    const { status, stderr } = installer([command, "--", name], { cwd });
    expect([status, stderr]).toEqual([3, expect.stringContaining(`recipe: ${name}:1`)]);
  }
});

test("help COMMAND is that command's help", () => {
  expect(installer(["help", "sign"])).toMatchObject({
    status: 0,
    stdout: expect.stringMatching(/^installer sign /),
  });
});

test.for(["inspect", "try", "medium", "boot-keys", "etc", "update-bootloader"])(
  "a recipe file named %s is read as a recipe, as it was before that command came",
  (name) => {
    const { status, stderr } = installer([name, "--dry-run"], { cwd: folderWith({ [name]: "{" }) });
    expect([status, stderr]).toEqual([3, expect.stringContaining(`recipe: ${name}:1`)]);
  },
);
