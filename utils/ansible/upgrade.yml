# ansible-playbook -i INVENTORY upgrade.yml [--check] [-e '{"installer_upgrade_batches": [1, 5]}']
- name: Upgrade the fleet
  hosts: fleet
  become: true
  gather_facts: false
  # The last size repeats. Ansible reads this before it has a host, so the inventory cannot set it.
  serial: "{{ installer_upgrade_batches | default([1, '10%', '25%']) }}"
  roles:
    - installer_upgrade
