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

func (rsync) Prepare(_ context.Context, dir string, set *FileSet) (Start, error) {
	return prepareRsync(dir, set, "", "--recursive", "--times", "--whole-file", "--partial")
}

// prepareRsync prepares rsync to fetch the named file of a file set, or the whole folder if name is empty.
func prepareRsync(dir string, set *FileSet, name string, flags ...string) (Start, error) {
	config := filepath.Join(dir, "rsyncd.conf")
	text := fmt.Sprintf("use chroot = no\nreverse lookup = no\nuid = 0\ngid = 0\nlog file = /dev/stderr\n[files]\npath = %s\n", set.Dir)
	return func(ctx context.Context, l Link) (Pair, error) {
		p, err := newCompetitorPair(l, set.Old)
		if err != nil {
			return nil, err
		}
		address := l.Sender.Addr().String()
		if err := p.serve(ctx, sender, "tcp", rsyncPort, "rsync", "--daemon", "--no-detach", "--config="+config, "--address="+address); err != nil {
			return nil, err
		}
		command := slices.Concat([]string{"rsync", "--contimeout=1"}, flags, []string{"rsync://" + address + "/files/" + name, p.Folder()})
		client, err := p.launch(receiver, inALoop(command...)...)
		return rsyncPair{p, client}, err
	}, os.WriteFile(config, []byte(text), 0o644)
}

type rsyncPair struct {
	*competitorPair
	client daemon
}

// Finish stops the client first, which makes it write out its buffer.
func (p rsyncPair) Finish(ctx context.Context) (int64, error) {
	if err := errors.Join(p.check(), p.client.stop(ctx)); err != nil {
		return 0, err
	}
	return contentIn(p.Folder())
}
