# Takes our arguments out of cmdline.txt, and leaves anybody else's.
s| systemd\.run=-[^ ]*/broadside/install\.sh systemd\.run_success_action=reboot systemd\.unit=kernel-command-line\.target||
s| systemd\.run=-[^ ]*/broadside/install\.sh||g
