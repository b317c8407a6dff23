import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { validate } from "../../src/library/index.ts";
import { builtInRegistry } from "../../src/library/operations.ts";
import { RESERVED_NAMES } from "../../src/operations/reserved-names.ts";
import { folderWith, installer } from "../support/cli.ts";

const recipeWith = (operation, params) => ({
  mountpoints: [{ partition: "/dev/sdz1", target: "/" }],
  installation: { method: "unsquashfs", source: "root.squashfs" },
  postInstallation: [{ chroot: true, operation, params }],
});
const mine = (name, more = {}) => ({
  phase: "postInstallation",
  name,
  description: "Mine.",
  parameters: { type: "object", properties: { count: { type: "integer" } } },
  apply() {},
  ...more,
});
/** The system's own crypt(3) makes the hash. */
const crypt = (setting) =>
  execFileSync("perl", ["-e", "print crypt('made-up', $ARGV[0])", setting]).toString();

describe("a password's hash", () => {
  const SALT = "abcdefghijklmnopqrstu.";
  test.for([
    `$y$j9T$${SALT}`,
    `$gy$j9T$${SALT}`,
    `$7$CU..../....${SALT}`,
    `$2b$04$${SALT}`,
    "$6$salt",
    "$5$rounds=1000$salt",
    "$1$salt",
  ])("%s is taken only whole, and is never shown", (setting) => {
    const hash = crypt(setting);
    validate(recipeWith("root-password", [{ hash }]));
    const cut = JSON.stringify(recipeWith("adduser", ["ada", "", [], { hash: hash.slice(0, -1) }]));
    const { status, stderr } = installer(["validate", "-"], { input: cut });
    expect([status, stderr]).toEqual([3, expect.stringContaining("not a whole crypt hash")]);
    expect(stderr).not.toContain(hash.slice(-12, -2));
  });

  test("is refused for LUKS, and for a plugin's secret", () => {
    const password = { hash: crypt("$6$salt") };
    const setup = [{ disk: "/dev/sdz", operation: "mkpart", params: ["a", "luks-ext4", 1, -1, password] }];
    const plugin = mine("mine", { parameters: { type: "object", properties: { key: { writeOnly: true } } } });
    expect(() => validate({ setup })).toThrow("needs the secret itself");
    expect(() => validate(recipeWith("mine", [password]), { operations: [plugin] })).toThrow(
      "needs the secret itself",
    );
  });
});

test.for([
  ["root-password", [{ hash: "made-up" }], "not a whole crypt hash"],
  ["deluser", ["root"], "the system needs root"],
  ["write-file", ["/etc/../x", ""], 'without ".."'],
  ["write-file", ["/x", "", 644], "octal digits in quotes"],
  ["service", ["enable", "--now"], "expected a service"],
  ["service", ["enable", "../x"], "expected a service"],
  ["network", ["eth0\n[Match]"], "expected a name"],
  ["network", ["eth0", "192.0.2.1"], "with its prefix length"],
  ["network", ["eth0", "192.0.2.256/24"], "not an IPv4 address"],
  ["network", ["eth0", "192.0.2.2/24", "2001:db8::1"], "not an IPv4 address"],
  ["network", ["eth0", "dhcp", "192.0.2.1"], "needs a static address"],
  ["network", { interface: "eth0", ipv6: "off", dns: ["2001:db8::1"] }, "cannot be reached"],
])("%s refuses %j", ([operation, params, message]) => {
  expect(() => validate(recipeWith(operation, params))).toThrow(message);
});

test.for(["ed25519", "ecdsa", "rsa"])("an %s key is taken only whole", (type) => {
  const file = join(folderWith(), "key");
  execFileSync("ssh-keygen", ["-q", "-t", type, "-N", "", "-C", "", "-f", file]);
  const key = readFileSync(`${file}.pub`, "utf8").trim();
  validate(recipeWith("authorized-keys", ["ada", key, `command="echo \\"a b\\"",no-pty ${key} a comment`]));
  expect(() => validate(recipeWith("authorized-keys", ["ada", key.slice(0, -8)]))).toThrow(
    "not a whole public key",
  );
});

describe("a plugin with the name of a built-in operation", () => {
  const names = builtInRegistry().all.map(({ name }) => name);

  test.for(names.filter((name) => !RESERVED_NAMES.has(name)))("wins over %s in the library", (name) => {
    const operations = [mine(name)];
    expect(validate(recipeWith(name, { count: 1 }), { operations })).toEqual({ warnings: [] });
    expect(() => validate(recipeWith(name, []), { operations: [mine(name), mine(name)] })).toThrow(
      "has already",
    );
  });

  test("wins silently on the command line, from the other phase too", () => {
    const cwd = folderWith({
      "p.mjs": `export default { ...${JSON.stringify(mine("service", { phase: "setup" }))}, plan() {}, apply() {} };`,
    });
    const check = (recipe) =>
      installer(["validate", "--plugin", "p.mjs", "-"], { cwd, input: JSON.stringify(recipe) });
    const setup = [{ disk: "/dev/sdz", operation: "service", params: [1] }];
    expect(check({ ...recipeWith("hostname", ["a"]), setup })).toMatchObject({ status: 0, stderr: "" });
    expect(check(recipeWith("service", ["enable", "ssh"])).stderr).toContain('it belongs in "setup"');
  });

  test("is refused for each of the first release's 44 names", () => {
    expect(RESERVED_NAMES.size).toBe(44);
    for (const name of RESERVED_NAMES) {
      expect(() => validate(recipeWith(name, []), { operations: [mine(name)] })).toThrow(
        "the installer itself has already",
      );
    }
  });
});
