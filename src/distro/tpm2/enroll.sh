#!/bin/sh
# Lets this machine's TPM open the system's volumes, for as long as Secure Boot is as it is now. It replaces an earlier
# enrolment, and leaves passphrases and recovery keys alone. Run it after the firmware's keys have changed.
#   installer-tpm2-enroll [--pcr7=SHA256]     binds to that value of PCR 7 instead
#   installer-tpm2-enroll --first-boot        what the boot runs, until an enrolment has succeeded
set -eu
VOLUMES='' KEY_FILE='' STATE='' PUBLIC_KEY='' WITH_PIN=''
# shellcheck source=/dev/null
. /usr/lib/luks-tpm2/enroll.conf
SECURE_BOOT=/sys/firmware/efi/efivars/SecureBoot-8be4df61-93ca-11d2-aa0d-00e098032b8c
ZERO=0000000000000000000000000000000000000000000000000000000000000000

# A first boot that cannot enrol is no failed boot. The next one tries again.
cannot() {
  echo "The TPM is not enrolled: $1." >&2
  [ "$mode" = --first-boot ]
  exit
}

mode=${1:-}
case $mode in
  '' | --first-boot) pcrs=7 ;;
  --pcr7=*) pcrs=7:sha256=${mode#*=} ;;
  *) echo "usage: ${0##*/} [--pcr7=SHA256]" >&2 && exit 2 ;;
esac
[ "$(cat /sys/class/tpm/tpm0/tpm_version_major 2>/dev/null)" = 2 ] || cannot "this machine has no TPM 2.0"

set -- --tpm2-device=auto --unlock-key-file="$KEY_FILE" --tpm2-with-pin="$WITH_PIN"
if [ -n "$PUBLIC_KEY" ]; then
  # Without Secure Boot, any program could repeat the measurements of a signed kernel.
  if [ "$pcrs" = 7 ] && [ "$(od -An -tu1 -j4 $SECURE_BOOT 2>/dev/null | tr -d ' ')" != 1 ]; then
    cannot "Secure Boot is off"
  fi
  # PCR 12 and 13 stay zero unless the loader adds arguments, credentials or extensions from the ESP.
  set -- "$@" --tpm2-pcrs="$pcrs+12:sha256=$ZERO+13:sha256=$ZERO" --tpm2-public-key="$PUBLIC_KEY" --tpm2-public-key-pcrs=11
else
  set -- "$@" --tpm2-pcrs="$pcrs" --tpm2-public-key-pcrs=
fi

if [ "$WITH_PIN" = yes ] && [ -z "${NEWPIN:-}" ]; then
  NEWPIN=$(cat "$STATE/pin" 2>/dev/null || systemd-ask-password "The PIN to ask for at each boot:")
  export NEWPIN
fi
for uuid in $VOLUMES; do
  # Apart, since systemd takes an enrolment with the same policy for this TPM's, even if it is another's.
  systemd-cryptenroll --wipe-slot=tpm2 "/dev/disk/by-uuid/$uuid"
  systemd-cryptenroll "$@" "/dev/disk/by-uuid/$uuid"
done
# An expected value may be wrong, so the first boot enrols again with the real one.
[ "${pcrs%%+*}" != 7 ] || rm -f "$STATE/pending" "$STATE/pin"
