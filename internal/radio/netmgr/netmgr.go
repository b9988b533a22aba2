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

// recordDir has an empty file named for the claimed card. dhcpcd's hook reads it too.
const recordDir = "/run/broadside-card"

// patience bounds the wait for a manager that does not answer.
const patience = 15 * time.Second

// Other characters mean something to NetworkManager's patterns, or as a flag.
var plainName = regexp.MustCompile(`^\w[\w.@-]*$`)

// Claim claims the named card, and hands back any other. With no name it hands
// back all. It does nothing if that is so already.
func Claim(ctx context.Context, name string, say func(string)) error {
	entries, err := os.ReadDir(recordDir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	var failed error
	for _, entry := range entries {
		if entry.Name() != name {
			say("Handing back " + entry.Name())
			failed = errors.Join(failed, release(ctx, entry.Name()))
		}
	}
	if name == "" || slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return e.Name() == name }) {
		return failed
	}
	if !plainName.MatchString(name) {
		return errors.Join(failed, fmt.Errorf("%q cannot be claimed from the network managers; give the card a name of letters and digits", name))
	}
	say("Claiming " + name)
	return errors.Join(failed, take(ctx, name))
}

// take records the claim first, so that one that gets halfway is undone too.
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
