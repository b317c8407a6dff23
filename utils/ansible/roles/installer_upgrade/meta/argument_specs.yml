argument_specs:
  main:
    short_description: Upgrade A/B systems, and start no batch after one with a failure
    description:
      - The play's C(serial) makes the batches. In check mode it only looks for an update.
      - Each host gets the fact C(installer_upgrade_report).
    options:
      installer_upgrade_image:
        type: str
        default: ""
        description: >-
          The source for C(upgrade --from). C(REGISTRY/NAME@DIGEST) pins the image for all batches.
          By default each host takes the newest image of its tag.
      installer_upgrade_arguments:
        type: list
        elements: str
        default: []
        description: Further flags for C(installer upgrade). They must hold no secret.
      installer_upgrade_reboot:
        type: bool
        default: true
        description: Whether to boot the new root. Otherwise it is only staged.
      installer_upgrade_reboot_command:
        type: str
        default: ""
        description: What restarts the host, instead of Ansible's C(shutdown -r).
      installer_upgrade_boot_seconds:
        type: int
        default: 900
        description: >-
          How long a host may take to come back, and then again to decide its trial boot.
          It must outlast C(healthTimeout) and two boots.
      installer_upgrade_lock_seconds:
        type: int
        default: 300
        description: How long to wait while another run of the installer holds its lock.
      installer_upgrade_program:
        type: str
        default: installer
        description: The name or path of the installer on the host.
