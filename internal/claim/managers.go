package claim

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"strings"
	"time"

	"broadside/internal/text"
)

const (
	// The package installs the template.
	nmTemplate = "/usr/share/broadside/NetworkManager.conf"
	nmConf     = "/run/NetworkManager/conf.d/90-broadside.conf"
	nmNotRunning = 8 // nmcli's exit status

	// patience bounds the wait for a manager that does not answer.
	patience = 10 * time.Second
)

// takeFromNetworkManager also ends wpa_supplicant's use of the card, and with it
// the P2P device: the supplicant has only the cards that NetworkManager manages.
func takeFromNetworkManager(ctx context.Context, name string) error {
	template, err := os.ReadFile(nmTemplate)
	if err != nil {
		return err
	}
	if err := write(nmConf, bytes.ReplaceAll(template, []byte("@INTERFACE@"), []byte(name))); err != nil {
		return err
	}
	return setManaged(ctx, name, "no")
}

func giveToNetworkManager(ctx context.Context, name string) error {
	if err := os.Remove(nmConf); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return setManaged(ctx, name, "yes")
}

// setManaged tells a NetworkManager that is running. It goes by its files only when
// a card appears, so one that is there already has to be named.
func setManaged(ctx context.Context, name, managed string) error {
	if !listens("/run/dbus/system_bus_socket") {
		return nil
	}
	err := run(ctx, "nmcli", "general", "reload", "conf")
	if err == nil && present(name) {
		err = run(ctx, "nmcli", "device", "set", name, "managed", managed)
	}
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.ExitCode() == nmNotRunning || errors.Is(err, exec.ErrNotFound) {
		return nil
	}
	return err
}

// tellDhcpcd speaks only to a dhcpcd that looks after every card, as on Raspberry
// Pi OS before Bookworm. With none there, the command would start one.
func tellDhcpcd(ctx context.Context, flag, name string) error {
	if present(name) && (listens("/run/dhcpcd.sock") || listens("/run/dhcpcd/sock")) {
		return run(ctx, "dhcpcd", flag, name)
	}
	return nil
}

func present(name string) bool {
	_, err := net.InterfaceByName(name)
	return err == nil
}

func listens(socket string) bool {
	conn, err := net.DialTimeout("unix", socket, patience)
	return err == nil && conn.Close() == nil
}

func run(ctx context.Context, program string, args ...string) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if out, err := exec.CommandContext(ctx, program, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s %s: %w: %s", program, strings.Join(args, " "), err, text.Safe(string(bytes.TrimSpace(out))))
	}
	return nil
}
