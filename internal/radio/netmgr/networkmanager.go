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
	nmTemplate = "/usr/share/broadside/NetworkManager.conf" // installed by Broadside's package
	nmConf     = "/run/NetworkManager/conf.d/90-broadside.conf"
)

// takeFromNetworkManager makes NetworkManager stop managing the card. That also makes
// wpa_supplicant release the card and remove its P2P device, because wpa_supplicant has
// only the cards that NetworkManager manages.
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

// setManaged tells NetworkManager, if it is running, whether to manage the card.
// NetworkManager applies its configuration files only when a card appears, so a card that
// is already present must be set explicitly.
func setManaged(ctx context.Context, name, managed string) error {
	if state, _ := nmcli(ctx, "--get-values", "RUNNING", "general"); state != "running" {
		return nil
	}
	_, err := nmcli(ctx, "general", "reload", "conf")
	if _, lookupErr := net.InterfaceByName(name); lookupErr == nil {
		_, setErr := nmcli(ctx, "device", "set", name, "managed", managed)
		err = errors.Join(err, setErr)
	}
	return err
}

func nmcli(ctx context.Context, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, managerTimeout)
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
