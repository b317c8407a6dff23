import { linkGrubFolder } from "../../../bootloaders/grub/folder.ts";
import { grubWord } from "../../../bootloaders/grub/quoting.ts";
import { InstallerError } from "../../../core/errors.ts";
import { filesystemOfType } from "../../../filesystems/registry.ts";
import { readSignature } from "../../../system/block/signature.ts";
import { definePostOperation } from "../../operation.ts";
import { device, line } from "../../parameters.ts";

const OWN_ENTRIES = "/boot/grub/custom.cfg";
/** Where GRUB's folder lies on a root, on a /boot of its own, and on a btrfs root in the subvolume `@`. */
const GRUB_FOLDERS = ["/boot", "", "/@/boot"].flatMap((boot) => [`${boot}/grub`, `${boot}/grub2`]);

export const grubAddSystem = definePostOperation({
  name: "grub-add-system",
  description:
    `Adds an entry to \`${OWN_ENTRIES}\` that leads to the GRUB menu of a Linux that stays on the machine. That menu is ` +
    "read at each boot, so the other system's new kernels need no change here.",
  parameters: {
    type: "object",
    properties: {
      partition: { ...device, description: "The other system's `/boot`, or its root if it has none." },
      title: { ...line, description: "The entry's name." },
    },
    required: ["partition", "title"],
    additionalProperties: false,
  },
  changes: `adds to ${OWN_ENTRIES}`,
  effects: ({ partition }) => ({ listsSystemsOn: [partition] }),
  plan({ partition }, context) {
    const block = context.block(partition);
    const { content } = block;
    if (!content?.uuid || content.isNew || !filesystemOfType(content.type)) {
      const holds = content?.isNew ? "is formatted by this recipe" : `holds ${content?.type ?? "nothing"}`;
      throw new InstallerError("recipe", `${block.id} ${holds}, so it has no other system's menu`, {
        hint: "name the partition with that system's /boot, which installer disks lists",
      });
    }
    // The new system's menu would lead to itself.
    if (context.mountHolding(OWN_ENTRIES)?.block === block) {
      throw new InstallerError("recipe", `${block.id} has the new system's own menu`, {
        hint: "name the partition with the other system's /boot",
      });
    }
  },
  async apply({ partition, title }, context) {
    const {
      host,
      target: { files },
    } = context;
    const { path } = await context.device(partition);
    const uuid = (await readSignature(host, path))?.uuid;
    if (uuid === undefined) {
      throw new InstallerError("machine", `${path} no longer has a filesystem with a UUID`);
    }
    linkGrubFolder(host, files, "/boot");
    const entry = menuEntry(title, uuid);
    // Two roots share one /boot, and so does a reinstall that keeps it.
    files.editLines(OWN_ENTRIES, (lines) =>
      lines.join("\n").includes(entry.join("\n")) ? lines : [...lines, ...entry],
    );
  },
});

/** Under BIOS the other GRUB itself is started where it can be, so that it has its own modules and saved variables. */
function menuEntry(title: string, uuid: string): string[] {
  return `menuentry ${grubWord(title)} {
  insmod part_gpt
  insmod part_msdos
  search --no-floppy --fs-uuid --set=root ${grubWord(uuid)}
  for folder in ${GRUB_FOLDERS.join(" ")}; do
    if [ "$grub_platform" = pc -a -f $folder/i386-pc/core.img ]; then
      multiboot $folder/i386-pc/core.img
      boot
    elif [ -f $folder/grub.cfg ]; then
      configfile ($root)$folder/grub.cfg
    fi
  done
}`.split("\n");
}
