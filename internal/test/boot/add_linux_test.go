package boot

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"broadside/internal/test/must"
	"broadside/internal/test/rig/board"
	"broadside/internal/test/rig/need"
)

const installArguments = " systemd.run=-/boot/firmware/broadside/install.sh systemd.run=-/boot/broadside/install.sh" +
	" systemd.run_success_action=reboot systemd.unit=kernel-command-line.target"

func addBroadside(t *testing.T, config, target string, debs ...string) (string, error) {
	t.Helper()
	folder := t.TempDir()
	writeFiles(t, folder, map[string]string{"my.toml": config})
	cmd := exec.CommandContext(t.Context(), filepath.Join(need.ModuleRoot(t), "deploy/pi/add-broadside"),
		append([]string{filepath.Join(folder, "my.toml"), target}, debs...)...)
	cmd.Env = append(os.Environ(), "BROADSIDE="+string(program(t)))
	out, err := cmd.CombinedOutput()
	return string(out), err
}

// fakePackages returns package files that are good enough for a card that is never booted.
func fakePackages(t *testing.T) []string {
	t.Helper()
	need.Tools(t, "sfdisk", "mkfs.vfat", "mcopy", "xz")
	folder := t.TempDir()
	writeFiles(t, folder, map[string]string{"broadside_1_armhf.deb": "!<arch>\n32", "broadside_1_arm64.deb": "!<arch>\n64"})
	return []string{filepath.Join(folder, "broadside_1_armhf.deb"), filepath.Join(folder, "broadside_1_arm64.deb")}
}

func mustAdd(t *testing.T, config, target string, debs ...string) {
	t.Helper()
	if out, err := addBroadside(t, config, target, debs...); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
}

func TestAddKeepsTheRestOfTheCommandLine(t *testing.T) {
	debs, config := fakePackages(t), newPublisher(t).config()
	const resize = stockLine + " init=/usr/lib/raspberrypi-sys-mods/firstboot"
	imager := fmt.Sprintf(imagerArguments, "/boot")
	// On Bookworm the first boot rewrites every /boot/ path on the command line, for
	// Raspberry Pi Imager's script.
	moved := strings.NewReplacer("/boot/", "/boot/firmware/").Replace
	for name, c := range map[string]struct{ line, want string }{
		"Bookworm":           {resize, resize + installArguments},
		"Trixie":             {stockLine + " resize", stockLine + " resize" + installArguments},
		"saved by Notepad":   {resize + " \r", resize + installArguments},
		"an old line kept":   {resize + "\n#" + stockLine, resize + installArguments + "\n#" + stockLine},
		"Imager":             {resize + imager, resize + installArguments + imager},
		"half-way installed": {stockLine + moved(installArguments+imager), stockLine + installArguments + moved(imager)},
	} {
		t.Run(name, func(t *testing.T) {
			card := stockCard(t, c.line)
			mustAdd(t, config+"# first\n", string(card), debs...)
			mustAdd(t, config, string(card), debs...)
			expect(t, "cmdline.txt", card.Read(t, "cmdline.txt"), c.want+"\n")
			expect(t, "broadside.toml", card.Read(t, "broadside.toml"), config)
			expect(t, "the packages", card.Read(t, "broadside/armhf.deb")+card.Read(t, "broadside/arm64.deb"), "!<arch>\n32!<arch>\n64")
		})
	}
}

func TestAddTakesAFolderOrAnXZ(t *testing.T) {
	debs, config := fakePackages(t), newPublisher(t).config()
	folder := t.TempDir()
	writeFiles(t, folder, map[string]string{"cmdline.txt": stockLine, "config.txt": "", "issue.txt": ""})
	mustAdd(t, config, folder, debs...)
	expect(t, "cmdline.txt", runOnHost(t, "cat", filepath.Join(folder, "cmdline.txt")), stockLine+installArguments)

	card := stockCard(t, stockLine)
	runOnHost(t, "xz", "-0", string(card))
	mustAdd(t, config, string(card)+".xz", debs...)
	expectIn(t, "the boot partition", runOnHost(t, "mdir", "-b", "-i", string(card)+"@@4M", "::"), "/cmdline.txt")
	expect(t, "cmdline.txt", card.Read(t, "cmdline.txt"), stockLine+installArguments+"\n")
}

func TestAddRefusesAndChangesNothing(t *testing.T) {
	debs, good := fakePackages(t), newPublisher(t).config()
	for wantMessage, damage := range map[string]func(t *testing.T, card board.Card) (config string){
		"did you mean subscribe": func(*testing.T, board.Card) string { return strings.Replace(good, "subscribe", "subscibe", 1) },
		"has a FAT partition":    func(t *testing.T, c board.Card) string { zeroRange(t, c, 0, 4096); return good },
		"is cut short":           func(t *testing.T, c board.Card) string { must.NoError(t, os.Truncate(string(c), 54<<20)); return good },
		"has issue.txt": func(t *testing.T, c board.Card) string {
			runOnHost(t, "mdel", "-i", string(c)+"@@4M", "::issue.txt")
			return good
		},
		"read-only overlay": func(t *testing.T, c board.Card) string {
			c.Write(t, "cmdline.txt", "overlayroot=tmpfs "+stockLine)
			return good
		},
		"kB free": func(t *testing.T, c board.Card) string {
			c.Write(t, "large", strings.Repeat("x", 47<<20+100<<10))
			return good
		},
	} {
		t.Run(wantMessage, func(t *testing.T) {
			card := stockCard(t, stockLine)
			config := damage(t, card)
			before := runOnHost(t, "cksum", string(card))
			out, err := addBroadside(t, config, string(card), debs...)
			if err == nil {
				t.Error("it was accepted")
			}
			expectIn(t, "the message", out, wantMessage)
			expect(t, "the image", runOnHost(t, "cksum", string(card)), before)
		})
	}
}
