- name: Check the flags
  ansible.builtin.fail:
    msg: "{{ _installer_upgrade_refused | join(', ') }} would leave the role without a new root to boot and judge"
  vars:
    _installer_upgrade_refused: >-
      {{ installer_upgrade_arguments
      | select('in', ['--reboot', '--auto', '--download-only', '--dry-run', '-d', '--check-only', '-c', '--cancel']) | list }}
  when: _installer_upgrade_refused | length > 0
