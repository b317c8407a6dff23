import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { forwardedPort } from "../../utils/qemu.js";
import {
  BootedSystem,
  file,
  imageConfig,
  installAb,
  makeBaseImage,
  makeVersion,
} from "../support/ab-boot.ts";
import { ALL, canRun } from "../support/capabilities.ts";
import { inChroot, useLocalMachine } from "../support/fixtures.ts";
import { renumberedGrub, withMajor } from "../support/grub.ts";
import { faultyProxy } from "../support/network.ts";
import { SKOPEO_COPY, startRegistry } from "../support/registry.ts";
import { cosignFunction } from "../support/signing.ts";

/** The registry, as a guest sees it. */
const FORWARDED = "10.0.2.100:5000";
const NETWORK = "[Match]\nType=ether\n[Network]\nAddress=10.0.2.15/24";
const UNATTENDED =
  imageConfig({ auto: { mode: "reboot", onCalendar: "minutely", rebootOnCalendar: "minutely" } }) +
  file("usr/lib/systemd/network/wired.network", NETWORK) +
  file(
    "usr/lib/systemd/system/abroot-upgrade.service.d/console.conf",
    "[Service]\nStandardOutput=journal+console",
  ) +
  file(
    "usr/lib/systemd/system/abroot-reboot.service.d/console.conf",
    "[Service]\nStandardOutput=journal+console",
  );
/** Keeps the first root from shutting down, until an image that waited for it has been withdrawn. */
const BACKUP = `[Unit]\nAfter=systemd-logind.service\nBefore=abroot-timers.service\n[Service]
ExecStart=systemd-inhibit --what=shutdown --who=backup --why=copying sh -c 'until journalctl -u abroot-upgrade -u abroot-reboot | grep -q "was withdrawn"; do sleep 15; done'`;

const host = useLocalMachine({ keepDisks: true });

test.runIf(ALL && canRun("boot"))(
  "untouched, a machine reboots into a signed image, updates the loader, falls back from a broken one, and does not fetch that again",
  { timeout: 60 * 60_000 },
  async () => {
    const registry = await startRegistry(host.folder);
    onTestFinished(() => registry.stop());
    const proxy = await faultyProxy(registry);
    const cosign = (command) => host.sh(`${cosignFunction()}; COSIGN_PASSWORD= cosign ${command}`);
    async function release(version, script = "") {
      const digest = await makeVersion(host, version, UNATTENDED + script);
      await host.sh(`${SKOPEO_COPY} oci:payload/os:${version} docker://${registry.host}/os:${version}`);
      await cosign(`sign --yes --tlog-upload=false --key cosign.key ${registry.host}/os@${digest}`);
      return digest;
    }
    const publish = (version) =>
      host.sh(`${SKOPEO_COPY} oci:payload/os:${version} docker://${registry.host}/os:latest`);

    await cosign("generate-key-pair");
    await makeBaseImage(host);
    await release(
      "v1",
      `${file("usr/lib/systemd/system/backup.service", BACKUP)}
      mkdir usr/lib/systemd/system/multi-user.target.wants; ln -s ../backup.service usr/lib/systemd/system/multi-user.target.wants/`,
    );
    const good = await release("v2", renumberedGrub(withMajor(3)));
    const broken = await release("dying", file("usr/sbin/init", "#!/bin/sh\nexit 1", "755"));
    await installAb(
      host,
      `--preset ab --firmware bios --disk disk.img --size 8GiB --source ${registry.host}/os:v1`,
      (recipe) => {
        Object.assign(recipe.installation, { plainHttp: true, verify: { key: "cosign.pub" } });
        recipe.postInstallation.splice(
          -1,
          1,
          inChroot("shell", "systemctl enable systemd-networkd"),
          inChroot("ab-setup", `${FORWARDED}/os:latest`),
        );
      },
    );

    await publish("v2");
    const system = new BootedSystem(join(host.folder, "disk.img"), [
      "-machine",
      "graphics=off",
      ...forwardedPort(FORWARDED, proxy.host.split(":")[1]),
    ]);
    const awaiting = (pattern) => system.console.expect(pattern, 900);
    await awaiting(/The reboot waits for backup \(copying\)/);
    await publish("v1");
    await awaiting(/The waiting image was withdrawn/);
    await publish("v2");
    await awaiting(/reboot: Restarting system/);
    await publish("dying");
    await awaiting(/GNU GRUB +version 3/);
    await awaiting(/Kernel panic/);
    const fetched = proxy.requests.length;
    await awaiting(/failed to boot or was rolled back/);

    system.console.type("\n");
    expect(await system.logIn()).toBe("running");
    expect(await system.status()).toMatchObject({
      present: "vos-b",
      default: "vos-b",
      abimage: { digest: good },
      fallback: { root: "vos-a", digest: broken },
      auto: { mode: "reboot" },
      waiting: null,
    });
    const layers = JSON.parse(await host.sh("skopeo inspect --raw oci:payload/os:dying")).layers.map(
      ({ digest }) => digest,
    );
    expect(
      proxy.requests.slice(fetched).filter(({ url }) => layers.some((digest) => url.endsWith(digest))),
    ).toEqual([]);

    await system.sh(`echo '{"auto": {"mode": "off"}}' > /etc/abroot/abroot.json
      timeout 120 sh -c 'while systemctl is-active --quiet abroot-upgrade.timer; do sleep 2; done'`);
    expect(
      await system.sh(
        "while systemctl is-active abroot-upgrade.service | grep -q activating; do sleep 2; done; installer status --verify",
      ),
    ).toContain("vos-b matches its index");
  },
);
