#!/bin/bash
# PID 1 of a test guest: starts udev and the agent, and nothing else.
export PATH=/opt/bin:/usr/sbin:/usr/bin:/sbin:/bin LC_ALL=C.UTF-8
if [[ -d /opt/nodejs ]]; then cp -a /opt/nodejs /usr/share/; fi
if compgen -G '/opt/lib/*' >/dev/null; then cp /opt/lib/* /usr/lib/x86_64-linux-gnu/; fi
# As systemd does, so that a mount that propagates by mistake shows.
mount --make-rshared /
mkdir -p /run/lock /tests
ip link set lo up
echo "127.0.0.1 localhost" >/etc/hosts
modprobe -a virtio_console virtio_rng dm_thin_pool dm_crypt loop sdhci_pci mmc_block
if [[ -d /sys/firmware/efi ]]; then modprobe efivarfs && mount -t efivarfs none /sys/firmware/efi/efivars; fi
/lib/systemd/systemd-udevd --daemon
udevadm trigger --subsystem-match=block --subsystem-match=virtio-ports --action=add
udevadm settle
cd /tests || exit
node /opt/agent.js
