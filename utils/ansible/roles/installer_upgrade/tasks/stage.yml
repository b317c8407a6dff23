- name: Record the present image
  ansible.builtin.set_fact:
    installer_upgrade_report: >-
      {{ installer_upgrade_report | combine(dict.fromkeys(['before', 'after'], _installer_upgrade_status.abimage.digest)) }}
    _installer_upgrade_roots: "{{ _installer_upgrade_status.roots }}"

# Such a host calls itself up to date, and may yet fall back.
- name: Check that the last boot is decided
  ansible.builtin.fail:
    msg: the host is still in a trial boot
  when: _installer_upgrade_status.trial and not _installer_upgrade_switch_waits | bool

- name: Upgrade
  ansible.builtin.command:
    argv: "{{ _installer_upgrade_command }}"
  register: _installer_upgrade_run
  until: _installer_upgrade_locked not in _installer_upgrade_run.stderr | default('')
  retries: "{{ _installer_upgrade_lock_retries }}"
  delay: 2
  # The next status tells.
  changed_when: false

# The check_mode keyword skips the command, but does not show in ansible_check_mode.
- name: Look for an update
  ansible.builtin.command:
    argv: "{{ _installer_upgrade_command + ['--check-only'] + item }}"
  # Only the text says why an image is passed over.
  loop: >-
    {{ [['--json']] + ([[]] if _installer_upgrade_status.rejected or _installer_upgrade_switch_waits | bool else []) }}
  register: _installer_upgrade_check
  until: _installer_upgrade_locked not in _installer_upgrade_check.stderr | default('')
  retries: "{{ _installer_upgrade_lock_retries }}"
  delay: 2
  when: _installer_upgrade_run is skipped
  check_mode: false
  changed_when: false
