- name: Upgrade this batch, unless an earlier one had a failure
  # The play's own settings must not hide a failure, or abandon the batch's other hosts in their trial boots.
  any_errors_fatal: false
  ignore_errors: false
  ignore_unreachable: false
  block:
    - name: Upgrade and record
      block:
        # A host that is lost runs no further task, so its report is written ahead.
        - name: Start the report
          ansible.builtin.set_fact:
            installer_upgrade_report:
              status: unreachable
              message: Ansible lost the host
              before: ""
              target: ""
              after: ""
              rebooted: false
              blocked_by: []

        - ansible.builtin.import_tasks: gate.yml

        # Keep every import in this file. In ansible-core 2.19.3, the tasks of an imported file that imports
        # another lose the play's check_mode, and would upgrade for real.
        - name: Stage
          when: installer_upgrade_report.status != 'blocked'
          block:
            - ansible.builtin.import_tasks: flags.yml
            - ansible.builtin.import_tasks: status.yml
            - ansible.builtin.import_tasks: stage.yml
            - ansible.builtin.import_tasks: status.yml
            - ansible.builtin.import_tasks: staged.yml

        - name: Boot
          when: _installer_upgrade_boots | bool
          block:
            - ansible.builtin.import_tasks: boot.yml
            - ansible.builtin.import_tasks: status.yml
            - ansible.builtin.import_tasks: booted.yml

      rescue:
        - name: Record the failure
          ansible.builtin.set_fact:
            installer_upgrade_report: >-
              {{ installer_upgrade_report
              | combine({'status': 'failed', 'message': ansible_failed_task.name ~ ': ' ~ _installer_upgrade_reason}) }}
          vars:
            _installer_upgrade_result: >-
              {{ ansible_failed_result.results | default([]) | select('failed') | first | default(ansible_failed_result) }}
            _installer_upgrade_reason: >-
              {{ _installer_upgrade_result.stderr | default('') or _installer_upgrade_result.module_stderr | default('')
              or _installer_upgrade_result.msg | default('') }}

    - name: Report
      ansible.builtin.debug:
        var: installer_upgrade_report

    # Apart from the task above, whose output ansible-core 2.19 drops if it fails.
    - name: Fail the host
      ansible.builtin.fail:
        msg: "{{ installer_upgrade_report.status }}: {{ installer_upgrade_report.message }}"
      when: installer_upgrade_report.status not in _installer_upgrade_good
