// Package netmgr asks the system's network managers to leave a card alone, and
// hands it back. It never touches the card itself. All that it writes is under
// /run, so a claim ends with a reboot at the latest.
package netmgr

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"time"

	"broadside/internal/base/durable"
)

// recordDir holds an empty file with the name of the claimed card. The dhcpcd hook reads
// it too.
const recordDir = "/run/broadside-card"

// managerTimeout bounds the wait for a manager that does not answer.
const managerTimeout = 15 * time.Second

// plainName matches the interface names that are safe to pass on. Other characters have a
// meaning in NetworkManager's patterns, or could make the name look like a flag.
var plainName = regexp.MustCompile(`^\w[\w.@-]*$`)

// Claim claims the named card from the network managers, and hands back any other card
// that was claimed. With an empty name it hands back all cards. It does nothing for a card
// that is already claimed.
func Claim(ctx context.Context, name string, report func(string)) error {
	entries, err := os.ReadDir(recordDir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	var failed error
	for _, entry := range entries {
		if entry.Name() != name {
			report("Handing back " + entry.Name())
			failed = errors.Join(failed, release(ctx, entry.Name()))
		}
	}
	if name == "" || slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return e.Name() == name }) {
		return failed
	}
	if !plainName.MatchString(name) {
		return errors.Join(failed, fmt.Errorf("%q cannot be claimed from the network managers; give the card a name of letters and digits", name))
	}
	report("Claiming " + name)
	return errors.Join(failed, take(ctx, name))
}

// take records the claim before it acts, so that a claim that fails halfway is also undone
// later.
func take(ctx context.Context, name string) error {
	if err := write(filepath.Join(recordDir, name), nil); err != nil {
		return err
	}
	return errors.Join(takeFromNetworkManager(ctx, name), FromDhcpcd(name))
}

func release(ctx context.Context, name string) error {
	return errors.Join(os.Remove(filepath.Join(recordDir, name)), giveToNetworkManager(ctx, name), tellDhcpcd("--rebind", name))
}

func write(path string, data []byte) error {
	if _, err := durable.Mkdir(filepath.Dir(path), durable.Public); err != nil {
		return err
	}
	return durable.Replace(path, durable.Public, durable.Bytes(data))
}
