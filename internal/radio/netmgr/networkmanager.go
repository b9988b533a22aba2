package netmgr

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

	"broadside/internal/base/text"
)

const (
	nmTemplate = "/usr/share/broadside/NetworkManager.conf" // from the package
	nmConf     = "/run/NetworkManager/conf.d/90-broadside.conf"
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
	if state, _ := nmcli(ctx, "--get-values", "RUNNING", "general"); state != "running" {
		return nil
	}
	_, err := nmcli(ctx, "general", "reload", "conf")
	if _, missing := net.InterfaceByName(name); missing == nil {
		_, refused := nmcli(ctx, "device", "set", name, "managed", managed)
		err = errors.Join(err, refused)
	}
	return err
}

func nmcli(ctx context.Context, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	var stderr strings.Builder
	cmd := exec.CommandContext(ctx, "nmcli", args...)
	cmd.Env, cmd.Stderr = append(os.Environ(), "LC_ALL=C"), &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("nmcli %s: %w: %s", strings.Join(args, " "), err, text.Safe(strings.TrimSpace(stderr.String())))
	}
	return string(bytes.TrimSpace(out)), nil
}
