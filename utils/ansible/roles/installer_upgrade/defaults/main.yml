# meta/argument_specs.yml describes these.
installer_upgrade_image: ""
installer_upgrade_arguments: []
installer_upgrade_reboot: true
installer_upgrade_reboot_command: ""
installer_upgrade_boot_seconds: 900
installer_upgrade_lock_seconds: 300
installer_upgrade_program: installer
