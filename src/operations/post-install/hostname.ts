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
    files.editLines("/etc/hosts", (lines) => hostsWithName(lines, name));
  },
});

/** Replaces the line for 127.0.1.1, and adds those for localhost if they are missing. */
function hostsWithName(lines: readonly string[], name: string): string[] {
  const addressOf = (line: string): string | undefined => line.trim().split(/\s/)[0];
  const missingLoopbacks = ["127.0.0.1", "::1"].filter(
    (address) => !lines.some((line) => addressOf(line) === address),
  );
  const fullName = name.includes(".") ? name : `${name}.localdomain`;
  const [shortName] = name.split(".");
  return [
    ...missingLoopbacks.map((address) => `${address}\tlocalhost`),
    ...lines.filter((line) => addressOf(line) !== "127.0.1.1"),
    `127.0.1.1\t${fullName}\t${shortName}`,
  ];
}
