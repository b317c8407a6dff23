import { debian } from "./fixtures.ts";

// What the graphical installer's recipes expect of the image and of the live system.

/** Like ABRoot's images, it mounts /var and the /etc overlay before systemd starts. */
const INIT = `#!/bin/sh -e
mount -o remount,rw /
/lib/systemd/systemd-udevd --daemon
udevadm trigger --action=add --subsystem-match=block
until [ -e /dev/disk/by-label/vos-var ]; do sleep 1; done
udevadm control --exit
mount /dev/disk/by-label/vos-var /var
mount -t overlay overlay -o lowerdir=/etc,upperdir=/var/lib/abroot/etc/vos-a,workdir=/var/lib/abroot/etc/vos-a-work /etc
exec /lib/systemd/systemd
`;

const MASTER_MENU = `set default=0
set timeout=1
insmod lvm
menuentry "Current State (A)" --class abroot-a {
  set root=(lvm/vos--root-init)
  configfile /vos-a/abroot.cfg
}
`;

const ROOT_MENU = `linux /vos-a/vmlinuz-$KERNEL_VERSION root=UUID=$ROOTA_UUID init=/usr/sbin/ab-init console=ttyS0 quiet
initrd /vos-a/initrd.img-$KERNEL_VERSION
boot
`;

/** Makes the OCI layout payload/image, with the tag v1: the test Debian, and a layer with the rest. */
export async function makeFrontEndImage(machine) {
  await machine.sh(
    `
    mkdir -p payload more/{etc,usr/{bin,sbin,share/{abroot,applications}}}
    cat > more/usr/sbin/ab-init
    for tool in lpkg ssh-keygen; do printf '#!/bin/sh\\necho "%s $*" >> /var/log/called\\n' $tool > more/usr/bin/$tool; done
    chmod +x more/usr/{bin,sbin}/*
    printf '{\\n  "name": "test"\\n}\\n' > more/usr/share/abroot/abroot.json
    echo '[Desktop Entry]' > more/usr/share/applications/org.vanillaos.FirstSetup.desktop
    cp -a ${debian()}/root/etc/{group,gshadow} more/etc/
    echo lpadmin:x:900: >> more/etc/group
    echo 'lpadmin:!::' >> more/etc/gshadow
    umoci init --layout payload/image
    umoci new --image payload/image:v1
    for tree in ${debian()}/root more; do
      tar --create --numeric-owner --xattrs --xattrs-include='*' --directory=$tree . > layer.tar
      umoci raw add-layer --image payload/image:v1 layer.tar
    done`,
    INIT,
  );
}

/** Adds the tag v2, with one more layer. */
export function makeFrontEndUpdate(machine) {
  return machine.sh(`
    mkdir -p update/usr/share; cd update
    echo v2 > usr/share/version
    tar --create --numeric-owner . > ../layer.tar
    umoci raw add-layer --image ../payload/image:v1 --tag v2 ../layer.tar`);
}

export async function writeHostFiles(guest) {
  await guest.sh("cat > /tmp/boot-grub.cfg", MASTER_MENU);
  await guest.sh("cat > /tmp/abroot.cfg", ROOT_MENU);
  await guest.sh("cat > /tmp/abimage.abr", '{"digest": "$IMAGE_DIGEST", "image": "test"}\n');
}
