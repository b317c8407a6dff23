import { describe, expect, test } from "vitest";
import { script, useAbSystem } from "../support/ab.ts";
import { canRun } from "../support/capabilities.ts";
import { statusFile } from "../support/differ.ts";
import { inChroot, inspect, oci, recipeFor } from "../support/fixtures.ts";
import { directory, file, symlink } from "../support/images.ts";
import { apkFile, pacmanFiles, rpmDatabase } from "../support/packages.ts";

/** A package manager that only notes how it was called, and what the file `settings` held then. */
const manager = (name, settings) => [
  file(settings, "image\n"),
  script(`usr/bin/${name}`, `echo "${name} $* ($(cat /${settings}))" >> /usr/calls`),
];

const FAMILIES = {
  dnf: {
    settings: "etc/yum.repos.d/os.repo",
    database: () => [
      file("usr/lib/sysimage/rpm/rpmdb.sqlite", rpmDatabase(["nano", "1-1"])),
      symlink("var/lib/rpm", "../../usr/lib/sysimage/rpm"),
    ],
    calls: ["makecache -y", "remove -y nano", "install -y vim"],
    layout: "test -L a/var/lib/rpm -a -L b/var/lib/rpm -a -L var/lib/rpm",
  },
  pacman: {
    settings: "etc/pacman.conf",
    database: () => pacmanFiles({ nano: "1-1" }),
    calls: ["-Sy --noconfirm", "-Rs --noconfirm nano", "-S --needed --noconfirm vim"],
    layout: `ls {a,b}/var/lib/pacman/local/nano-1-1/desc
      grep -x "PACKAGE_DATABASES='/var/lib/pacman'" b/usr/lib/abroot/system.conf`,
  },
  apk: {
    settings: "etc/apk/repositories",
    database: () => [apkFile({ nano: "1-r0" })],
    calls: ["update", "del nano", "add vim"],
    layout: `grep -x "PACKAGE_DATABASES=''" b/usr/lib/abroot/system.conf`,
  },
};

describe.runIf(canRun("loop"))("package managers", () => {
  const system = useAbSystem();
  const { machine } = system;

  test.for(Object.entries(FAMILIES))(
    "%s removes and layers packages",
    async ([name, { settings, database, calls, layout }]) => {
      await system.build(name, [...database(), ...manager(name, settings)]);
      await machine.sh("echo nano absent virtual-nano > list");
      const { stderr } = await system.install(name, {
        steps: [inChroot("pkgremove", "list", "echo > /var/removed")],
      });
      expect(stderr).toContain("not installed, so not removed: absent\n");
      expect(await system.look(`cat var/removed; etc a; echo local > a/${settings}`)).toBe(
        "nano virtual-nano",
      );

      await system.run("pkg remove absent", { status: 4 });
      await system.run("pkg remove nano");
      await system.run("pkg add vim");
      await system.run("pkg apply");
      const expected = [...calls.map((call) => `${name} ${call} (local)`), "image"];
      expect(await system.look(`cat b/usr/calls b/${settings}`)).toBe(expected.join("\n"));
      await system.look(layout);
    },
  );

  test("pkgremove leaves no root with files that a shared database calls removed", async () => {
    await system.build("shared", [
      ...pacmanFiles({ nano: "1-1", vim: "1-1" }),
      statusFile({}),
      directory("usr/share"),
      file("usr/share/nano"),
      script("usr/bin/remove", "rm -r /var/lib/pacman/local/$1-1-1 /usr/share/$1"),
    ]);
    await machine.sh("echo nano > list; rm -f disk.img");
    const recipe = (root) =>
      recipeFor([["/"], ["/"], ["/var"]], oci("oci:image:shared"), [
        { ...inChroot("pkgremove", "list", "remove"), root },
      ]);

    await machine.sh("cat > recipe.json", JSON.stringify(recipe("a")));
    const refused = await machine.exec(`${machine.program} recipe.json`);
    expect(refused.stderr).toMatch(/share the package database in \/var.*"root": "both"/s);
    await machine.sh("test ! -e disk.img");

    await machine.install(recipe("both"));
    const left = await inspect(
      machine,
      { a: 1, b: 2, var: 3 },
      "find {a,b}/usr/share -type f; ls var/lib var/lib/pacman/local",
    );
    expect(left).not.toMatch(/nano|installer-kept/);
    expect(left).toContain("vim-1-1");
  });
});
