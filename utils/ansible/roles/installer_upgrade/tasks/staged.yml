- name: Record what is staged
  ansible.builtin.set_fact:
    installer_upgrade_report: "{{ installer_upgrade_report | combine(_installer_upgrade_outcomes[_installer_upgrade_case]) }}"
    _installer_upgrade_root: "{{ _installer_upgrade_status.default }}"
    _installer_upgrade_boots: >-
      {{ _installer_upgrade_case == 'staged' and installer_upgrade_reboot | bool and _installer_upgrade_run is not skipped }}
  changed_when: _installer_upgrade_case == 'available' or _installer_upgrade_status.roots != _installer_upgrade_roots
  vars:
    _installer_upgrade_update: >-
      {{ _installer_upgrade_check.results[0].stdout | from_json if _installer_upgrade_run is skipped else {} }}
    # The installer passes over an image that failed here, and exits with 0. If that counted as up to date,
    # a second run would get past the canary, and give the image to the rest.
    _installer_upgrade_rejected: >-
      {{ _installer_upgrade_status.rejected | select('in', _installer_upgrade_said) | join }}
    _installer_upgrade_case: >-
      {{ 'available' if _installer_upgrade_update.hasUpdate | default(false)
      or _installer_upgrade_update.overlayPackageDiff.upgraded | default([])
      else 'rejected' if _installer_upgrade_rejected
      else 'staged' if _installer_upgrade_switch_waits | bool
      else 'current' }}
    _installer_upgrade_outcomes:
      available:
        status: available
        message: There is an update
        target: "{{ _installer_upgrade_update.newDigest | default('') or installer_upgrade_report.before }}"
      rejected:
        status: rejected
        message: The newest image failed to boot here, or was rolled back
        target: "{{ _installer_upgrade_rejected }}"
      staged:
        status: staged
        message: "{{ _installer_upgrade_status.default }} starts with the next boot"
        target: "{{ _installer_upgrade_next.digest | default('') }}"
      current:
        status: current
        message: There is nothing newer

# Such as a rollback. Booting it would pass for an upgrade, and later batches would get the image that it leaves.
- name: Check what waits for the boot
  ansible.builtin.fail:
    msg: "the wanted image is running, but a switch to {{ installer_upgrade_report.target }} waits"
  when:
    - installer_upgrade_report.status == 'staged'
    - installer_upgrade_report.target != installer_upgrade_report.before
    - "'is up to date' in _installer_upgrade_said"
