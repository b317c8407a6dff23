import { definePostOperation } from "../operation.ts";

export const hostname = definePostOperation({
  name: "hostname",
  description: "Writes `/etc/hostname`, and the `127.0.1.1` line of `/etc/hosts`. Its other lines stay.",
  parameters: {
    type: "object",
    properties: {
      name: {
        type: "string",
        title: "a host name: up to 64 letters, digits and `_.-`, starting with a letter or digit",
        pattern: "^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$",
        description: "The host name.",
      },
    },
    required: ["name"],
    additionalProperties: false,
  },
  changes: "sets the host name",
  apply({ name }, { target: { files } }) {
    files.write("/etc/hostname", `${name}\n`);
    const names = name.includes(".") ? [name, name.split(".")[0]] : [`${name}.localdomain`, name];
    files.editLines("/etc/hosts", (lines) => {
      const addressOf = (line: string): string | undefined => line.trim().split(/\s/)[0];
      const loopback = ["127.0.0.1", "::1"].filter(
        (address) => !lines.some((line) => addressOf(line) === address),
      );
      return [
        ...loopback.map((address) => `${address}\tlocalhost`),
        ...lines.filter((line) => addressOf(line) !== "127.0.1.1"),
        ["127.0.1.1", ...names].join("\t"),
      ];
    });
  },
});
