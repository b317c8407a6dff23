_installer_upgrade_good: [upgraded, current, staged, available]
# The exit status for a held lock is shared with other problems of the machine, so the text tells.
_installer_upgrade_locked: another install or upgrade is running
_installer_upgrade_lock_retries: "{{ [1, (installer_upgrade_lock_seconds | int + 1) // 2] | max }}"
_installer_upgrade_command: >-
  {{ [installer_upgrade_program, 'upgrade'] + installer_upgrade_arguments
  + (['--from', installer_upgrade_image] if installer_upgrade_image else []) }}

# These follow the latest run of status.yml.
_installer_upgrade_status: "{{ _installer_upgrade_read.stdout | from_json }}"
_installer_upgrade_next: "{{ _installer_upgrade_status.roots[_installer_upgrade_status.default] or {} }}"
# The first release has no "waiting", and with --disk the default root always counts as the present one.
_installer_upgrade_switch_waits: >-
  {{ _installer_upgrade_status.default != _installer_upgrade_status.present
  or (_installer_upgrade_status.waiting | default({}, true)).get('for') == 'reboot' }}

# The text that the upgrade printed, or in check mode the look for one.
_installer_upgrade_said: >-
  {{ (_installer_upgrade_check.results[1:] if _installer_upgrade_run is skipped else [_installer_upgrade_run])
  | map(attribute='stdout') | join }}
