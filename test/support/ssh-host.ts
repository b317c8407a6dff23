import { execFileSync, spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, vi } from "vitest";
import { PROJECT, quote } from "./machine.ts";
import { freePort } from "./registry.ts";

const POWER_TOOLS = [
  ..."reboot shutdown halt poweroff telinit init kexec".split(" ").map((name) => `sbin/${name}`),
  "bin/systemctl",
];
const COVER = "#!/bin/sh\necho 'covered by the test' >&2; exit 1\n";
const CAP_SYS_BOOT = 22;

/** Makes the keys, and the ssh configuration that stands in for the user's. */
export async function prepareSsh(machine) {
  const fetch = ["-c", 'source "$0"; unpacked_sshd', join(PROJECT, "utils/common.sh")];
  const sshd = execFileSync("bash", fetch, { encoding: "utf8" }).trim();
  await machine.sh(`
    ln -s ${quote(sshd)} sshd
    for key in host_key user_key; do ssh-keygen -q -t ed25519 -N '' -f $key; done
    echo "fleet $(cat host_key.pub)" > known_hosts
    printf '%s\\n' 'HostName 127.0.0.1' 'User root' 'BatchMode yes' 'HostKeyAlias fleet' 'StrictHostKeyChecking yes' \\
      "UserKnownHostsFile $PWD/known_hosts" "IdentityFile $PWD/user_key" 'IdentitiesOnly yes' 'IdentityAgent none' \\
      'KexAlgorithms curve25519-sha256' > ssh_config`);
}

/**
 * A host that is an A/B image file behind an sshd on loopback. Each of its boots is a mount and PID namespace,
 * where `installer` is the real program with --disk.
 *
 * Nothing in there can restart this machine: the tools are covered, /run has no init's socket, /proc/sysrq-trigger
 * is /dev/null, and reboot(2) lacks its capability and would end only the namespace.
 */
export class SshHost {
  boots = 0;
  #process;
  #isStopped = false;

  /**
   * `onReboot` runs while the host is down, and is what brings it back. With `isBusy`, every other call of the
   * program finds the lock held. `statusFilter` is for jq, to show what only a running system does.
   */
  constructor(system, name, { onReboot = SshHost.healthy, isBusy = false, statusFilter } = {}) {
    Object.assign(this, { system, name, onReboot, isBusy, statusFilter });
    this.folder = join(system.machine.folder, `${name}-${randomUUID().slice(0, 8)}`);
    this.image = `${this.folder}.img`;
  }

  static async healthy(host) {
    await host.note("good");
    await host.boot();
  }

  /** Answers in a trial that never ends well, and then restarts by itself into the old root. */
  static async unhealthy(host) {
    const asked = host.calls().length;
    await host.boot(async () => {
      await host.note("tried");
      await host.boot();
    });
    await vi.waitUntil(() => host.calls().length > asked || host.#isStopped, { timeout: 60_000 });
    await host.system.machine.sh(`echo 1<>${host.folder}/power`);
  }

  async start(disk) {
    const { folder, system } = this;
    const write = (path, text, mode = 0o755) => {
      mkdirSync(dirname(join(folder, path)), { recursive: true });
      writeFileSync(join(folder, path), text, { mode });
    };
    this.port = await freePort();
    for (const tool of POWER_TOOLS) {
      write(`usr/${tool}`, COVER);
    }
    write("stand-in", `#!/bin/sh\necho > ${folder}/power\n`);
    write(
      "usr/bin/installer",
      `#!/bin/bash
      set -o pipefail
      if ${this.isBusy} && ! rm /run/refused 2>/dev/null; then touch /run/refused; holder='flock /run/installer/lock'; fi
      if [ "$1" = status ] && ${Boolean(this.statusFilter)}; then filter=(jq ${quote(this.statusFilter)}); else filter=(cat); fi
      $holder ${system.machine.program} "$@" --disk ${this.image} | "\${filter[@]}"
      status=$?
      echo "$*: $status" >> ${folder}/calls
      exit $status\n`,
    );
    write("calls", "", 0o644);
    write("passwd", `root:x:0:0::${folder}:/bin/sh\nsshd:x:65534:65534::/run/sshd:/bin/false\n`, 0o644);
    write("shadow", "root:*:::::::\n", 0o600);
    const settings = [
      `ListenAddress 127.0.0.1:${this.port}`,
      `HostKey ${system.machine.folder}/host_key`,
      `AuthorizedKeysFile ${system.machine.folder}/user_key.pub`,
      "AuthenticationMethods publickey",
      // /var/tmp is writable by all.
      "StrictModes no",
      "DisableForwarding yes",
      "PidFile none",
      "SetEnv PATH=/usr/sbin:/usr/bin:/sbin:/bin",
      "Subsystem sftp internal-sftp",
    ];
    write("sshd_config", `${settings.join("\n")}\n`, 0o644);
    await system.machine.sh(`mkfifo ${folder}/power; cp --sparse=always ${disk}.disk ${this.image}`);
    await this.boot();
    await this.#expectHarmless();
  }

  /** Starts the namespace and its sshd. A line in the pipe `power` ends both, with every connection. */
  async boot(onEnd = (host) => host.onReboot(host)) {
    if (this.#isStopped) {
      return;
    }
    const init = `
      mount -t overlay -o lowerdir=usr:../sshd/usr:/usr overlay /usr
      mount -t tmpfs -o mode=755 tmpfs /run; mount -t tmpfs tmpfs /mnt; mkdir /run/sshd /run/installer
      for file in passwd shadow; do mount --bind $file /etc/$file; done
      [ ! -e /proc/sysrq-trigger ] || mount --bind /dev/null /proc/sysrq-trigger
      echo ${randomUUID()} > /run/boot_id; mount --bind /run/boot_id /proc/sys/kernel/random/boot_id
      setpriv --bounding-set -sys_boot --inh-caps -sys_boot /usr/sbin/sshd -D -e -f "$PWD/sshd_config" &
      read -r _ < power`;
    const namespace = ["unshare", "--mount", "--pid", "--mount-proc", "--kill-child", "sh", "-ec", init];
    const child = spawn("setpriv", ["--pdeathsig", "KILL", ...namespace], {
      cwd: this.folder,
      stdio: ["ignore", "ignore", "pipe"],
    });
    this.#process = child;
    let said = "";
    child.stderr.on("data", (text) => {
      said += text;
    });
    await vi.waitFor(() => expect(said).toContain("Server listening"), { timeout: 30_000 });
    this.boots++;
    child.on("exit", (status) => {
      if (status === 0 && !this.#isStopped) {
        this.restart = onEnd(this);
      }
    });
  }

  /** Looks from inside a session, and calls none of the tools. Ansible gets no host that fails this. */
  async #expectHarmless() {
    const look = `
      for tool in ${POWER_TOOLS.join(" ")}; do
        for path in /$tool /usr/$tool $(command -v \${tool#*/}); do cmp $path usr/$tool; done
      done
      test ! -e /run/systemd -a ! -e /run/initctl -a ! -f /proc/sysrq-trigger
      echo $((0x$(sed -n 's/^CapBnd:\\s*//p' /proc/self/status) >> ${CAP_SYS_BOOT} & 1))
      readlink /proc/self/ns/pid`;
    const { machine } = this.system;
    const [mayBoot, namespace] = (
      await machine.sh(`ssh -F ssh_config -p ${this.port} fleet sh -e`, look)
    ).split("\n");
    expect(mayBoot).toBe("0");
    expect(namespace).toMatch(/^pid:/);
    expect(namespace).not.toBe(await machine.sh("readlink /proc/self/ns/pid"));
  }

  /** The host's entry in an inventory. */
  get variables() {
    return { ansible_port: this.port, installer_upgrade_reboot_command: `${this.folder}/stand-in now` };
  }

  /** Each call of the program so far, with its exit status. */
  calls() {
    return readFileSync(join(this.folder, "calls"), "utf8").split("\n").filter(Boolean);
  }

  /** Notes the outcome of the present trial as GRUB ("tried") or the new root ("good") does. */
  note(outcome) {
    return this.system.look(
      `id=$(sed -n 's/^# state: .*"trial":"\\([^"]*\\)".*/\\1/p' boot/grub/grub.cfg); test -n "$id"
      grub-editenv boot/grub/abroot.env set abroot_boot=${outcome}-$id`,
      this.image,
    );
  }

  /** Runs the program on the image, unknown to the host. */
  run(words) {
    return this.system.machine.sh(`${this.system.machine.program} ${words} --disk ${this.image}`);
  }

  menu() {
    return this.system.menu(this.image);
  }

  async stop() {
    this.#isStopped = true;
    await this.restart;
    if (this.#process?.kill("SIGKILL")) {
      await once(this.#process, "exit");
    }
  }
}
