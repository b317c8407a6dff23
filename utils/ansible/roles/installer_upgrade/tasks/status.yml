- name: Read the status
  ansible.builtin.command:
    argv: ["{{ installer_upgrade_program }}", status, --json]
  register: _installer_upgrade_read
  until: _installer_upgrade_locked not in _installer_upgrade_read.stderr | default('')
  retries: "{{ _installer_upgrade_lock_retries }}"
  delay: 2
  check_mode: false
  changed_when: false
