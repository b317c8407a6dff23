# Every switch clears "fallback", so one that is there now is not from an earlier upgrade. The root counts besides
# the digest, since newer layered packages leave that the same.
- name: Judge the boot
  ansible.builtin.set_fact:
    installer_upgrade_report: >-
      {{ installer_upgrade_report | combine({'after': _installer_upgrade_digest},
      {'status': 'fallback', 'message': _installer_upgrade_root ~ ' failed its trial boot'}
      if _installer_upgrade_status.fallback
      else {'status': 'upgraded', 'message': _installer_upgrade_root ~ ' came up healthy'}
      if _installer_upgrade_is_staged_one | bool
      else {'status': 'failed', 'message': 'The host came up with another system than the one staged'}) }}
  vars:
    _installer_upgrade_digest: "{{ _installer_upgrade_status.abimage.digest }}"
    _installer_upgrade_is_staged_one: >-
      {{ _installer_upgrade_digest == installer_upgrade_report.target
      and _installer_upgrade_status.present == _installer_upgrade_root }}
