import { inspect } from "node:util";
import { describe, expect, test } from "vitest";
import { validateRecipe } from "../support/recipes.ts";

const read = (recipe) =>
  validateRecipe(Buffer.from(typeof recipe === "string" ? recipe : JSON.stringify(recipe)), "r");

function problems(recipe) {
  try {
    read(recipe);
    return [];
  } catch (error) {
    return error.problems.map(({ message, hint }) => (hint ? `${message} [${hint}]` : message));
  }
}

const INSTALL = {
  mountpoints: [{ partition: "/dev/sda1", target: "/" }],
  installation: { method: "unsquashfs", source: "x" },
};
const setup = (operation, params) => ({ setup: [{ disk: "/dev/sda", operation, params }] });
const post = (operation, params, more) => ({
  ...INSTALL,
  postInstallation: [{ chroot: true, operation, params, ...more }],
});

test("all errors come at once, each with its line, step, parameter and what was expected", () => {
  const recipe = `{
    "setup": [
      { "disk": "/dev/sda", "operation": "label", "params": ["gtp"] },
      { "disk": "/dev/sda", "operation": "setflag", "params": [
        0,
        "esp"
      ] },
      { "operation": "format", "params": { "number": 1, "filesytem": "ext4" } }
    ],
    "mountpoints": [{ "partition": "sda1", "target": "/" }],
    "installation": { "method": "oci", "source": "Not An Image" },
    "postInstallation": [{ "chroot": "yes", "operation": "shell", "params": ["true", 5] }]
  }`;
  expect(problems(recipe)).toEqual([
    'r:3: setup step 1 (label), parameter 1 (type): expected "gpt", "msdos" or "mbr", got "gtp" [did you mean "gpt"?]',
    "r:4: setup step 2 (setflag), parameter 3 (state): is missing; expected true or false",
    "r:5: setup step 2 (setflag), parameter 1 (number): expected a partition number from 1, got 0",
    'r:8: setup step 3 (format), disk: is missing; expected a disk, such as "/dev/sda" or "@main"',
    expect.stringMatching(
      /^r:8: setup step 3 \(format\), parameter filesystem: is missing; expected "btrfs", /,
    ),
    'r:8: setup step 3 (format): unknown parameter "filesytem" [did you mean "filesystem"?]',
    'r:10: mountpoint 1, partition: expected a device, such as "/dev/sda1" or "@main:1", got "sda1"',
    expect.stringMatching(/^r:11: installation, source: "Not An Image" is not an image: /),
    'r:12: post-installation step 1 (shell), chroot: expected true or false, got "yes"',
    "r:12: post-installation step 1 (shell), parameter commands, item 2: expected a shell command, got 5",
  ]);
});

describe("forms that mean the same", () => {
  test("a list and named parameters", () => {
    const named = { name: "a", filesystem: "ext4", start: 1, end: -1 };
    expect(read(setup("mkpart", ["a", "ext4", 1, -1])).setup[0].params).toEqual(named);
    expect(read(setup("mkpart", named)).setup[0].params).toEqual(named);
  });

  test("keys in any letter case, and null lists", () => {
    const recipe = read({
      Setup: null,
      MOUNTPOINTS: [{ Partition: "/dev/sda1", Target: "//" }],
      Installation: { Method: "oci", Source: "a/b", InitramfsPre: null },
      postinstallation: [{ Operation: "adduser", Params: ["ann", "Ann", null, null, "1200"] }],
    });
    expect(recipe).toMatchObject({
      setup: [],
      mountpoints: [{ target: "/" }],
      postInstallation: [{ chroot: false, root: "a", params: { name: "ann", groups: [], uid: 1200 } }],
    });
  });

  test("both forms of grub-install", () => {
    expect(
      read(post("grub-install", ["/boot", "/dev/sda", "efi", "/dev/sda2"])).postInstallation[0].params,
    ).toEqual(
      read(post("grub-install", ["/boot", "/dev/sda", "efi", "vanilla", false, "/dev/sda2", "debian"]))
        .postInstallation[0].params,
    );
  });

  test("an LVM step with any disk, or none", () => {
    expect(
      problems({
        setup: [
          { disk: "", operation: "vgremove", params: ["a"] },
          { operation: "vgremove", params: ["b"] },
        ],
      }),
    ).toEqual([]);
  });
});

test.for([
  [{}, 'expected "installation"'],
  [[], "expected an object, got an empty list"],
  [{ ...INSTALL, postInstalation: [] }, 'unknown key "postInstalation" [did you mean "postInstallation"?]'],
  [{ ...INSTALL, mountpoints: [] }, 'no mountpoint has the target "/"'],
  [
    { ...INSTALL, mountpoints: [1, 2, 3].map((n) => ({ partition: `/dev/sda${n}`, target: "/" })) },
    "already two roots",
  ],
  [
    { ...INSTALL, mountpoints: [{ partition: "/dev/sda1", target: "/a/../.." }] },
    'an absolute path without ".."',
  ],
  [{ ...INSTALL, disks: { main: {} } }, 'either "image" or "path"'],
  [{ ...INSTALL, disks: { a: { image: "x" }, b: { image: "./x" } } }, 'the same as the disk "a"'],
  [setup("hostname", ["a"]), 'it belongs in "postInstallation"'],
  [setup("rm", [1, 2]), "expected at most 1 (number), got 2"],
  [setup("mkpart", ["a", "ext4", 100, 50]), "expected a position after the start, 100, got 50"],
  [setup("mkpart", ["a", "luks-ext4", 1, 50]), "parameter 5 (password): is missing"],
  [setup("luks-format", [1, "ext4", ""]), "a LUKS passphrase cannot be empty"],
  [setup("format", [1, "xfs", "thirteen-long"]), "a label of xfs has at most 12 bytes, and this has 13"],
  [setup("lvcreate", ["--help", "vg", "linear", 4]), "expected an LVM name"],
  [setup("pvcreate", ["@mian:1"]), '"disks" has no "mian"'],
  [post("hostname", ["a\nb"]), "expected a host name"],
  [post("timezone", ["../../etc/shadow"]), "expected a time zone"],
  [post("adduser", ["ann", "a:0:0", []]), "without a colon"],
  [post("adduser", ["ann", "Ann", [], "x\nroot:y"]), "expected a secret"],
  [post("hostname", ["a"], { root: "b" }), "there is only one root"],
  [post("hostname", ["a"], { root: "both", chroot: false }), "the step acts on the host"],
])("%j is refused: %s", ([recipe, message]) => {
  expect(problems(recipe)).toEqual([expect.stringContaining(message)]);
});

test.for([
  [setup("mkpart", ["a", "ext4", 1, 50, "password"]), "only a filesystem that starts with"],
  [setup("lvcreate", ["a", "vg", "linear", "512"]), "is read as 512 MiB"],
])("%j gets a warning", ([recipe, message]) => {
  expect(read(recipe).warnings).toContainEqual(expect.stringContaining(message));
});

test("a secret is not shown, even where it stands in the wrong place", () => {
  expect(problems(setup("luks-format", [1, "hunter2", "ext4"])).join()).toMatch(
    /^(?!.*hunter2).*parameter 2 \(filesystem\)/,
  );
  const recipe = read(setup("luks-format", [1, "ext4", "hunter2"]));
  expect(inspect(recipe, { depth: null }) + JSON.stringify(recipe)).not.toContain("hunter2");
  expect(recipe.setup[0].params.password.reveal()).toBe("hunter2");
});
