import { beforeAll, beforeEach, describe, expect, test } from "vitest";
import { script, useAbSystem } from "../support/ab.ts";
import { canRun } from "../support/capabilities.ts";
import { directory, file } from "../support/images.ts";
import { listen } from "../support/network.ts";

/** A package manager that installs whatever version /etc/apt/offered names, and hangs where that is "never". */
const PACKAGE_MANAGER = [
  directory("etc/apt"),
  file("etc/apt/offered", "1\n"),
  directory("var/lib/dpkg"),
  file("var/lib/dpkg/status", ""),
  script(
    "usr/bin/add",
    `read -r version < /etc/apt/offered
    if test $version = never; then echo hanging; sleep 60; fi
    for name; do
      echo -e "Package: $name\\nStatus: install ok installed\\nArchitecture: all\\nVersion: $version\\n"
    done >> /var/lib/dpkg/status`,
  ),
];

describe.runIf(canRun("loop"))("the rules for layered packages", () => {
  const system = useAbSystem();
  const { machine } = system;
  const offer = (version, slot = "a") =>
    system.look(`etc ${slot}; echo ${version} > ${slot}/etc/apt/offered`);
  const installed = (slot) =>
    system.look(
      `dpkg-query --admindir=${slot}/var/lib/dpkg --show --showformat='\${Package}=\${Version}\\n'`,
    );

  async function configure(keys) {
    const config = JSON.parse(await system.look("etc a; cat a/etc/abroot/abroot.json"));
    await machine.sh("cat > config.json", JSON.stringify({ ...config, ...keys }));
    await system.look("etc a; cp config.json a/etc/abroot/abroot.json");
  }

  beforeAll(async () => {
    for (const name of ["v1", "v2"]) {
      await system.build(name, PACKAGE_MANAGER);
    }
    await system.install("v1", { sizes: { shared: 1024 } });
    await configure({ iPkgMngStatus: 1, iPkgMngPre: "", iPkgMngAdd: "add" });
    await system.save();
  });
  beforeEach(() => system.restore());

  test.for([
    ["--keep-packages", "greeter=1", ["greeter"]],
    ["--remove-packages", "", []],
  ])("rebase %s", async ([flag, packages, pkgsAdd]) => {
    await system.run("pkg add greeter");
    await system.run(`rebase ${flag} :v2`);
    expect(await installed("b")).toBe(packages);
    expect(await system.status()).toMatchObject({ default: "vos-b", pkgsAdd });
  });

  test("where consent is needed, it is asked for once", async () => {
    await configure({ iPkgMngStatus: 2 });
    expect((await system.run("pkg add greeter", { status: 2 })).stderr).toContain("needs your agreement");
    await system.run("pkg add -f greeter");
    await system.run("pkg apply");
    expect(await installed("b")).toBe("greeter=1");
  });

  test("the package server vets names, and its newer versions are an update", async () => {
    let version = "1";
    const host = await listen(({ url }, response) =>
      url === "/greeter" ? response.end(JSON.stringify({ version })) : response.writeHead(404).end(),
    );
    await configure({ iPkgMngApi: `http://${host}/{packageName}` });
    expect((await system.run("pkg add imaginary", { status: 4 })).stderr).toContain("knows no imaginary");
    await system.run("pkg add greeter");
    await system.run("pkg apply");
    await system.note("good");
    await system.run("upgrade -c", { as: "abroot", status: 1 });

    version = "2";
    await offer(version, "b");
    expect(JSON.parse((await system.run("upgrade --check-only --json")).stdout)).toMatchObject({
      hasUpdate: false,
      overlayPackageDiff: { upgraded: [{ name: "greeter", previous_version: "1", new_version: "2" }] },
    });
    await system.run("upgrade");
    expect(await installed("a")).toBe("greeter=2");
  });

  test("killed while its package manager runs, it leaves both roots, and then succeeds", async () => {
    await system.run("pkg add greeter");
    await offer("never");
    await machine.sh(`
      ${machine.program} pkg apply -vv --disk disk.img &> log &
      until grep -q 'hanging$' log; do kill -0 $!; sleep 0.1; done
      kill -KILL $!`);
    await system.run("pkg add other");
    expect(await system.menu()).toEqual({ default: "a", a: "v1", b: "v1" });
    await offer("1");
    await system.run("pkg apply");
    expect(await installed("b")).toBe("greeter=1\nother=1");
  });
});
