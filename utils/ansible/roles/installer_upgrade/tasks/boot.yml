- name: Assume the worst until the host answers
  ansible.builtin.set_fact:
    installer_upgrade_report: >-
      {{ installer_upgrade_report
      | combine({'status': 'unreachable', 'message': 'Ansible lost the host', 'rebooted': true, 'after': ''}) }}

# The module waits for another boot ID, and then repeats test_command through lost connections. That carries it
# over a held lock, and over the second restart of a failed trial.
- name: Reboot, and wait until the trial boot is decided
  ansible.builtin.reboot:
    reboot_command: "{{ installer_upgrade_reboot_command | default(omit, true) }}"
    reboot_timeout: "{{ installer_upgrade_boot_seconds }}"
    test_command: >-
      {{ installer_upgrade_program | quote }} status --json | grep -q '"trial": *false'
  # The module looks at its clock only between commands, and one may hang when the host is reset under it.
  timeout: "{{ 2 * installer_upgrade_boot_seconds | int + 60 }}"
