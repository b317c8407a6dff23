# Ansible itself goes on to the next batch unless every host of this one failed, and a play can ignore or rescue
# failures. So the reports decide. Under every strategy, a batch starts only once the one before it has ended.
- name: Look at the earlier batches
  ansible.builtin.set_fact:
    _installer_upgrade_blockers: >-
      {{ ansible_play_hosts_all | difference(ansible_play_hosts) | union(_installer_upgrade_failed) | sort }}
  vars:
    _installer_upgrade_others: "{{ ansible_play_hosts_all | reject('in', ansible_play_batch) | list }}"
    # A host whose turn has not come has no report.
    _installer_upgrade_failed: >-
      {{ _installer_upgrade_others
      | zip(_installer_upgrade_others | map('extract', hostvars, ['installer_upgrade_report', 'status']) | map('default', ''))
      | rejectattr(1, 'in', _installer_upgrade_good + ['', 'blocked']) | map('first') | list }}
  run_once: true

- name: Decide whether to hold back
  ansible.builtin.set_fact:
    installer_upgrade_report: >-
      {{ installer_upgrade_report | combine(_installer_upgrade_held if _installer_upgrade_blockers else {}) }}
    _installer_upgrade_boots: false
  vars:
    _installer_upgrade_held:
      status: blocked
      message: Not started, since another host failed
      blocked_by: "{{ _installer_upgrade_blockers }}"
