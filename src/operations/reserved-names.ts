/**
 * The operations of the first release, whose names no plugin can have. Never add to this list: any other name was
 * free then, so a plugin may have it already, and must keep working when a built-in operation gets the same name.
 */
export const RESERVED_NAMES: ReadonlySet<string> = new Set(
  `label mkpart rm resizepart namepart setlabel setflag format luks-format pvcreate pvresize pvremove
  vgcreate vgrename vgextend vgreduce vgremove lvcreate lvrename lvremove make-thin-pool lvcreate-thin
  lvm-format lvm-luks-format luks-open vgactivate raid-create adduser timezone shell pkgremove
  hostname locale swapon keyboard grub-install grub-default-config grub-add-script grub-remove-script
  grub-mkconfig ab-setup swapfile luks-keyfile luks-recovery-key`.split(/\s+/),
);
