package tool

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
)

const rsyncPort = 873

type rsync struct{}

func (rsync) Name() string { return "rsync" }

func (rsync) Version(ctx context.Context) (string, error) {
	return debianVersion(ctx, "rsync", "rsync")
}

func (rsync) Prepare(_ context.Context, dir string, c *Cargo) (Start, error) {
	return prepareRsync(dir, c, "", "--recursive", "--times", "--whole-file", "--partial")
}

// prepareRsync fetches one name of a cargo, or the folder if that is empty.
func prepareRsync(dir string, c *Cargo, name string, flags ...string) (Start, error) {
	config := filepath.Join(dir, "rsyncd.conf")
	text := fmt.Sprintf("use chroot = no\nreverse lookup = no\nuid = 0\ngid = 0\nlog file = /dev/stderr\n[cargo]\npath = %s\n", c.Dir)
	return func(ctx context.Context, l Link) (Pair, error) {
		p, err := newPeerPair(l, c.Old)
		if err != nil {
			return nil, err
		}
		address := l.Sender.Addr().String()
		if err := p.serve(ctx, sender, "tcp", rsyncPort, "rsync", "--daemon", "--no-detach", "--config="+config, "--address="+address); err != nil {
			return nil, err
		}
		command := slices.Concat([]string{"rsync", "--contimeout=1"}, flags, []string{"rsync://" + address + "/cargo/" + name, p.Folder()})
		client, err := p.launch(receiver, again(command...)...)
		return rsyncPair{p, client}, err
	}, os.WriteFile(config, []byte(text), 0o644)
}

type rsyncPair struct {
	*peerPair
	client daemon
}

// Finish stops the client first, which makes it write out its buffer.
func (p rsyncPair) Finish(ctx context.Context) (int64, error) {
	if err := errors.Join(p.check(), p.client.stop(ctx)); err != nil {
		return 0, err
	}
	return contentIn(p.Folder())
}
