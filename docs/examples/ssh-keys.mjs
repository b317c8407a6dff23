// A plugin that lets a user log in with SSH keys: installer --plugin ssh-keys.mjs recipe.json
//   { "chroot": true, "operation": "ssh-keys", "params": ["ada", "ssh-ed25519 AAAA… ada@laptop"] }
import { chmodSync, chownSync } from "node:fs";

/** @param {import("installer").PluginApi} api */
export default ({ definePostOperation, InstallerError }) =>
  definePostOperation({
    name: "ssh-keys",
    description: "Adds public keys to a user's `~/.ssh/authorized_keys`.",
    parameters: {
      type: "object",
      properties: {
        user: { type: "string", pattern: "^[A-Za-z_][\\w.-]*$", title: "a user's name" },
        keys: {
          type: "array",
          minItems: 1,
          items: {
            type: "string",
            pattern: "^(ssh|ecdsa|sk)-[\\w@.-]+ [A-Za-z0-9+/]+=*( [^\\u0000-\\u001f]*)?$",
            title: "a public key, as in id_ed25519.pub",
          },
        },
      },
      required: ["user", "keys"],
      additionalProperties: false,
    },
    variadic: true,
    changes: "adds SSH keys",

    async plan({ user }, { system, before, doubt }) {
      const isAdded = before.some(({ name, params }) => name === "adduser" && params.name === user);
      if (system && !isAdded && !accountIn(await system.read("/etc/passwd"), user)) {
        doubt(new InstallerError("recipe", `the system has no user ${user}`));
      }
    },

    apply({ user, keys }, { target: { files } }) {
      const account = accountIn(files.read("/etc/passwd"), user);
      if (!account) {
        throw new InstallerError("recipe", `the system has no user ${user}`);
      }
      const folder = `${account.home}/.ssh`;
      const file = `${folder}/authorized_keys`;
      files.editLines(file, (lines) => [...lines, ...keys.filter((key) => !lines.includes(key))]);
      for (const [path, mode] of Object.entries({ [folder]: 0o700, [file]: 0o600 })) {
        chownSync(files.locate(path), account.uid, account.gid);
        chmodSync(files.locate(path), mode);
      }
    },
  });

function accountIn(passwd, user) {
  const line = passwd?.split("\n").find((entry) => entry.startsWith(`${user}:`));
  const [, , uid, gid, , home] = line?.split(":") ?? [];
  return line && { uid: Number(uid), gid: Number(gid), home };
}
