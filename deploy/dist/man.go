package main

import (
	"bytes"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"
)

const manEnd = `.SH FILES
.TP
.I /etc/broadside/broadside.toml
The configuration.
.TP
.IR /boot/firmware/broadside.toml ", " /boot/broadside.toml
Used in its place if it is there when the service starts.
The service copies it to
.IR /run/broadside\-boot ,
and says in
.I broadside\-report.txt
beside it what is wrong with it.
.TP
.I /usr/share/broadside/broadside.toml
An example, with every key.
.TP
.I /usr/share/broadside/broadside.lua
A dissector for Wireshark.
.TP
.I /var/lib/broadside/files
Complete files, by provider. Any user may read them.
.TP
.I /run/broadside/status.sock
The daemon's status, as HTTP and JSON.
.SH UNITS
.TP
.B broadside.service
The daemon. It is skipped while there is no configuration.
.TP
.B broadside\-card.service
Keeps NetworkManager and dhcpcd off the configured card while the daemon has it.
.TP
.B broadside\-import@.service
Imports a USB stick when it is plugged in. Mask it to turn that off.
.SH EXIT STATUS
0 for success, 1 for failure, 2 for wrong usage.
.SH SEE ALSO
.BR systemctl (1),
.BR journalctl (1),
.BR iw (8)
`

// manPage returns the manual page, which describes each command as its --help does.
func manPage(root *cobra.Command, r release) []byte {
	var page bytes.Buffer
	fmt.Fprintf(&page, ".TH BROADSIDE 1 %s Broadside\n.nh\n.ad l\n", r.time.Format(time.DateOnly))
	fmt.Fprintf(&page, ".SH NAME\nbroadside \\- %s\n", escapeRoff(strings.ToLower(root.Short[:1])+root.Short[1:]))
	page.WriteString(".SH SYNOPSIS\n.B broadside\n.I command\n.RI [ flags ]\n.SH OPTIONS\n")
	// Hide the default of --config, because it depends on the machine that builds.
	root.Flag("config").DefValue = ""
	writeFlags(&page, root.PersistentFlags().FlagUsages())
	page.WriteString(".SH COMMANDS\n")
	writeCommands(&page, root)
	page.WriteString(manEnd)
	return page.Bytes()
}

func writeCommands(page *bytes.Buffer, parent *cobra.Command) {
	for _, cmd := range parent.Commands() {
		if cmd.Hidden {
			continue
		}
		if cmd.HasSubCommands() {
			writeCommands(page, cmd)
			continue
		}
		fmt.Fprintf(page, ".SS %s\n%s.\n", escapeRoff(cmd.UseLine()), escapeRoff(cmd.Short))
		if cmd.Long != "" {
			fmt.Fprintf(page, ".PP\n%s\n", strings.ReplaceAll(escapeRoff(cmd.Long), "\n\n", "\n.PP\n"))
		}
		writeFlags(page, cmd.LocalFlags().FlagUsages())
		if cmd.Example != "" {
			fmt.Fprintf(page, ".PP\n.EX\n%s\n.EE\n", escapeRoff(cmd.Example))
		}
	}
}

// writeFlags converts the two columns of flags that --help prints into a roff list.
func writeFlags(page *bytes.Buffer, usages string) {
	for line := range strings.Lines(usages) {
		if flag, usage, ok := strings.Cut(strings.TrimSpace(line), "  "); ok {
			fmt.Fprintf(page, ".TP\n.B %s\n%s\n", escapeRoff(flag), escapeRoff(strings.TrimSpace(usage)))
		} else {
			fmt.Fprintln(page, escapeRoff(flag))
		}
	}
}

var roffEscapes = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`, `"`, `\(dq`, "~", `\(ti`, "^", `\(ha`, "\n.", "\n\\&.")

// escapeRoff escapes text, so that roff neither reads it as a request nor typesets it with
// characters that cannot be pasted into a shell.
func escapeRoff(s string) string { return roffEscapes.Replace("\n" + s)[1:] }
