- name: Install on all hosts or on none
  # The play's own settings must not hide a failure, or end the play before the folders are removed.
  any_errors_fatal: false
  ignore_errors: false
  ignore_unreachable: false
  vars:
    # Otherwise a task's arguments reach the host as a file.
    ansible_pipelining: true
    _installer_command:
      # The lock keeps the folder from expiring while it is in use.
      - flock
      - --close
      - "{{ _installer_folder.stdout }}"
      - "{{ _installer_folder.stdout }}/lib/installer/node"
      - "{{ _installer_folder.stdout }}/run.mjs"
    _installer_request:
      secrets: "{{ installer_secrets }}"
      flags: "{{ installer_arguments }}"
      directory: "{{ installer_directory }}"
  block:
    # A host that is lost runs no further task, so its report is written ahead.
    - name: Start the report
      ansible.builtin.set_fact:
        installer_report:
          status: unreachable
          disks_touched: false
          problems: []
          warnings: []
          destroys: []
          blocked_by: []
        _installer_folder: {}

    - ansible.builtin.import_tasks: check.yml

    - name: Copy and plan
      check_mode: false
      block:
        - ansible.builtin.import_tasks: plan.yml

    - ansible.builtin.import_tasks: install.yml

  rescue:
    - name: Record the failure
      ansible.builtin.set_fact:
        installer_report: "{{ installer_report | combine({'status': 'failed', 'problems': [_installer_problem]}) }}"
      vars:
        # What a no_log task says can quote a secret, so only the name of what is missing is taken from it.
        _installer_missing: "{{ ansible_failed_result.msg | default('') | regex_findall(_installer_pattern) | last | default('') }}"
        _installer_pattern: "'\\w+' is undefined|^Could not find or access '.*'"
        _installer_said: "{{ ansible_failed_result.stderr | default('') or ansible_failed_result.msg | default('') }}"
        _installer_problem:
          category: ansible
          message: >-
            {{ ansible_failed_task.name }}:
            {{ (_installer_missing or 'failed, and the reason may quote a secret')
            if ansible_failed_task.no_log else _installer_said }}

  always:
    - name: Remove the private folder
      ansible.builtin.command:
        argv: [rm, -rf, --one-file-system, "{{ _installer_folder.stdout }}"]
      when: _installer_folder.stdout | default('') != ''
      check_mode: false
      changed_when: false

- name: Report
  ansible.builtin.debug:
    var: installer_report

# Apart from the task above, whose output ansible-core 2.19 drops if it fails.
- name: Fail the host
  ansible.builtin.fail:
    msg: "{{ installer_report.status }}"
  when: installer_report.status not in ['planned', 'installed']
