#!/bin/sh
# The first process of an A/B root: mounts what is writable, and starts the image's own init.
# It needs no Node. Run later with a verb, it does a single job:
#   mount             mounts /var and the overlays, as ABRoot's mount-sys does
#   unlock DEVICE     opens an encrypted /var
#   healthy           records that this root has come up, which ends its trial boot
#   bootloader        updates the loader, unless that has been done for what this root carries
#   timers            starts the timers of unattended upgrades, if abroot.json mentions any
PATH=/usr/sbin:/usr/bin:/sbin:/bin
export PATH
LABEL='' VAR_UUID='' VAR_LUKS_UUID='' VAR_DISCARDS='' VAR_OPTIONS='' VAR_CHECKED=''
BOOT_UUID='' HEALTH_TIMEOUT='' PACKAGE_DATABASES='' LOADER='' VOLUME_KEY='' CIPHER='' VAR_HAS_TPM=''
# shellcheck source=/dev/null
. /usr/lib/abroot/system.conf
# shellcheck source=/dev/null
. /usr/lib/abroot/loader.sh
STATE=/var/lib/abroot
RUN=/run/abroot
DEVICE_SECONDS=90
# Without systemd, a root is healthy if its init is still there after this long.
SETTLED_SECONDS=30

say() { echo "abroot: $*" >&2; }
is_mounted() { grep -q "^[^ ]* $1 " /proc/mounts; }
# Prints the ID of the trial boot, or nothing on an ordinary boot.
trial() { tr ' ' '\n' </proc/cmdline | sed -n 's/^abroot\.trial=//p' | grep . || loader_trial; }

# Logical volumes and slow disks appear only through udev, and systemd knows only the device-mapper
# devices that udev has seen.
start_udev() {
  [ ! -S /run/udev/control ] || ! udevadm control --ping --timeout=1 2>/dev/null || return 0
  /lib/systemd/systemd-udevd --daemon 2>/dev/null || return 0
  started_udev=yes
  udevadm trigger --action=add
}

stop_udev() {
  [ -n "${started_udev:-}" ] || return 0
  udevadm settle --timeout=30
  udevadm control --exit
}

device_with() {
  blkid -c /dev/null -l -o device -t "UUID=$1"
}

# Waits for the device with the UUID $1, and sets $device to its path.
await_device() {
  waited=0
  until device=$(device_with "$1"); do
    [ "$waited" -lt "$DEVICE_SECONDS" ] || { say "no device has the UUID $1" && return 1; }
    [ "$waited" -gt 0 ] || start_udev
    if command -v lvm >/dev/null; then lvm vgchange --activate ay --sysinit >/dev/null 2>&1; fi
    waited=$((waited + 1))
    sleep 1
  done
}

# No passphrase is asked for here: a volume that takes another key may be anybody's, and /etc would come from it.
unlock_with_volume_key() {
  [ -e "/dev/mapper/$2" ] || cryptsetup open --key-file="$VOLUME_KEY" "$1" "$2" || return
  # The other root takes the same key, and anybody can give it the UUID of /var's header.
  cryptsetup status "$2" | grep -q "^ *cipher: *$CIPHER\$" &&
    [ "$(blkid -p -o value -s UUID "/dev/mapper/$2")" = "$VAR_UUID" ] && return
  say "$1 is not this system's /var, or its header was changed"
  cryptsetup close "$2"
  return 1
}

unlock() {
  name=luks-$(cryptsetup luksUUID "$1") || return
  if [ -n "$VOLUME_KEY" ]; then
    unlock_with_volume_key "$1" "$name"
    return
  fi
  [ -z "$VAR_HAS_TPM" ] || [ -e "/dev/mapper/$name" ] ||
    /usr/lib/systemd/systemd-cryptsetup attach "$name" "$1" - tpm2-device=auto,headless
  until [ -e "/dev/mapper/$name" ]; do
    if plymouth --ping 2>/dev/null; then
      plymouth ask-for-password --prompt='Passphrase for /var' |
        cryptsetup open ${VAR_DISCARDS:+--allow-discards} --key-file=- "$1" "$name"
    else
      say "/var is encrypted"
      cryptsetup open ${VAR_DISCARDS:+--allow-discards} "$1" "$name"
    fi
    # cryptsetup exits with 2 for a wrong passphrase. Ask again only on a terminal, or while booting.
    case $? in 0 | 2) ;; *) return 1 ;; esac
    [ -t 0 ] || [ $$ = 1 ] || break
  done
  [ -e "/dev/mapper/$name" ]
}

has_karg() { tr ' ' '\n' </proc/cmdline | grep -qx "$1"; }

# Checks the filesystem on $1 as systemd-fsck would.
check() {
  if [ -z "$VAR_CHECKED" ] || has_karg fsck.mode=skip; then return 0; fi
  type=$(blkid -c /dev/null -o value -s TYPE "$1")
  checker=fsck.$type repair=-a force=
  case $type in ext[234]) checker=e2fsck ;; esac
  command -v "$checker" >/dev/null || return 0
  if has_karg fsck.repair=yes; then repair=-y; elif has_karg fsck.repair=no; then repair=-n; fi
  if has_karg fsck.mode=force; then force=-f; fi
  "$checker" $repair $force "$1" >/dev/null
  [ $? -lt 4 ] || say "/var has errors that $checker did not repair; boot once with fsck.repair=yes"
}

# Prints fstab's options $1 without those that are for other programs. /etc needs a /var that can be written.
mount_options() {
  rest=$1, wanted=rw
  while [ -n "$rest" ]; do
    option=${rest%%,*} rest=${rest#*,}
    case $option in '' | ro | rw | defaults | auto | noauto | nofail | _netdev | x-* | comment=*) ;; *) wanted=$wanted,$option ;; esac
  done
  echo "$wanted"
}

# fstab lies in /var itself, so its options may have changed since this root was built.
remount_var() {
  [ -r /etc/fstab ] || return 0
  now=$VAR_OPTIONS
  while read -r source target _ options _ || [ -n "$source" ]; do
    case $source:$target in \#*) ;; *:/var | *:/var/) now=$options ;; esac
  done </etc/fstab
  [ "$now" = "$VAR_OPTIONS" ] || mount -o "remount,$(mount_options "$now")" "$device" /var ||
    say "/var does not take the options $now of /etc/fstab"
}

mount_var() {
  await_device "${VAR_LUKS_UUID:-$VAR_UUID}" || return
  if [ -n "$VAR_LUKS_UUID" ]; then
    start_udev
    unlock "$device" || return
    device=/dev/mapper/luks-$VAR_LUKS_UUID
  fi
  check "$device"
  # A package database belongs to the root, and /var is about to hide it. A bind mount carries it over.
  for folder in $PACKAGE_DATABASES; do
    kept=$RUN/${folder##*/}
    if [ -d "$folder" ]; then mkdir -p "$kept" && mount --bind "$folder" "$kept"; fi
  done
  if ! mount -o "$(mount_options "$VAR_OPTIONS")" "$device" /var; then
    mount "$device" /var || return
    say "/var does not take the options $VAR_OPTIONS of /etc/fstab"
  fi
  for folder in $PACKAGE_DATABASES; do
    kept=$RUN/${folder##*/}
    is_mounted "$kept" || continue
    # Where both /var have the same symlink into /usr, there is nothing to carry.
    # shellcheck disable=SC3013 # dash and busybox have -ef.
    if [ ! "$folder" -ef "$kept" ]; then
      # Such a symlink may be another root's, and lead nowhere in this one.
      [ -e "$folder" ] || rm -f "$folder"
      mkdir -p "$folder" && mount --bind "$kept" "$folder"
    fi
    umount "$kept" && rmdir "$kept"
  done
  return 0
}

# overlay FOLDER UPPER WORK
overlay() {
  is_mounted "$1" && return
  mkdir -p "$2" "$3" && mount -t overlay -o "lowerdir=$1,upperdir=$2,workdir=$3,index=off,metacopy=off" overlay "$1"
}

# The exit statuses are those of ABRoot's mount-sys.
mount_system() {
  device=
  is_mounted /var || mount_var || return 5
  stop_udev
  overlay /etc "$STATE/etc/$LABEL" "$STATE/etc/$LABEL-work" || return 7
  [ -z "$device" ] || remount_var
  mkdir -p /var/home /var/mnt /var/srv
  # ABRoot's systems, and those of the first release, have their changes to /opt in /var/opt.
  if [ -d $STATE/opt ]; then upper_opt=$STATE/opt; else upper_opt=/var/opt; fi
  [ -L /opt ] || overlay /opt "$upper_opt" $STATE/work/opt || say "/opt stays read-only"
  [ -L /usr/local ] || overlay /usr/local /var/usrlocal $STATE/work/usrlocal || say "/usr/local stays read-only"
  is_mounted /tmp || mount -t tmpfs -o mode=1777,nosuid,nodev tmpfs /tmp
}

# Runs a function of the loader's with the boot volume's mountpoint, and then the other arguments.
on_boot_volume() {
  action=$1
  shift
  for boot in /boot /efi /boot/efi; do
    if is_mounted $boot && loader_has_menu $boot; then
      $action $boot "$@"
      return
    fi
  done
  mkdir -p $RUN/boot && mount "$(device_with "$BOOT_UUID")" $RUN/boot || return
  $action $RUN/boot "$@"
  status=$?
  umount $RUN/boot
  return $status
}

healthy() {
  id=$(trial)
  [ -z "$id" ] || on_boot_volume loader_note_healthy "$id" || return
  : >$RUN/healthy
  # After a fallback the menu still calls the failed root the current one, until settle rewrites it.
  if [ -z "$id" ] && on_boot_volume loader_has_trial; then installer settle || true; fi
}

bootloader() {
  grep -qsF "\"checked\":\"$LOADER\"" $STATE/bootloader.json || installer update-bootloader --auto
}

timers() {
  if grep -qis '"auto"' /etc/abroot/abroot.json /usr/share/abroot/abroot.json ||
    [ -e /run/systemd/system/abroot-upgrade.timer.d/abroot.conf ]; then
    installer settle --timers
  fi
}

restart() {
  say "$1; going back to the previous system"
  timeout 20 sync
  echo b >/proc/sysrq-trigger
}

power_off() {
  say "$1, so this machine does not start"
  sleep 10
  echo o >/proc/sysrq-trigger
  sleep 30
  exit 1
}

watch_trial() {
  # An orderly shutdown kills the sleep, which must not be taken for the timeout.
  sleep "$HEALTH_TIMEOUT" || return
  [ -e $RUN/healthy ] || restart "this root did not come up within $HEALTH_TIMEOUT s"
}

boot() {
  [ -e /proc/mounts ] || mount -t proc proc /proc
  is_mounted /sys || mount -t sysfs sysfs /sys
  is_mounted /run || mount -t tmpfs -o mode=755,nosuid,nodev tmpfs /run
  mkdir -p $RUN
  echo "$LABEL" >$RUN/booted
  if ! mount_system; then
    [ -z "$(trial)" ] || restart "/var and /etc could not be mounted"
    # The image's own /etc may let anybody in, and this root holds the key to every volume.
    [ -z "$VOLUME_KEY" ] || power_off "/var and /etc could not be mounted"
    say "/var and /etc could not be mounted, so the system starts as the image has it"
  fi
  # The clock starts only now, since a passphrase may take any time.
  if [ -n "$(trial)" ] && [ "$HEALTH_TIMEOUT" -gt 0 ]; then watch_trial </dev/null & fi
  if [ -d "$STATE/etc/$LABEL-pending" ]; then
    timeout 300 installer settle --etc-only || say "edits made to /etc after the upgrade are not here yet; run: installer settle"
  fi
  if [ ! -x /lib/systemd/systemd ]; then (sleep $SETTLED_SECONDS && healthy && bootloader) </dev/null & fi
  exec /sbin/init "$@"
}

# The kernel passes the arguments that it does not know on to init, so for PID 1 they are not a verb.
if [ $$ = 1 ]; then boot "$@"; fi
mkdir -p $RUN
case ${1:-} in
  mount) mount_system ;;
  unlock) unlock "$2" ;;
  healthy) healthy ;;
  bootloader) bootloader ;;
  timers) timers ;;
  *) say "the verbs are mount, unlock, healthy, bootloader and timers" && exit 2 ;;
esac
