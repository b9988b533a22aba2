package tool

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"text/template"
	"time"

	"broadside/internal/test/rig/air"
)

//go:embed syncthing.xml
var syncthingXML string

var syncthingConfig = template.Must(template.New("").Parse(syncthingXML))

type syncthing struct{}

func (syncthing) Name() string { return "Syncthing" }

func (syncthing) Version(ctx context.Context) (string, error) {
	return debianVersion(ctx, "syncthing", "syncthing")
}

// A syncthingSetup is the ids of two devices, and the folder that has their keys and indexes.
type syncthingSetup struct {
	ids [2]string
	dir string
	old string // the receiver's files, if it has any
}

func syncthingHome(dir string, end int) string { return filepath.Join(dir, fmt.Sprint("home", end)) }

func (syncthing) Prepare(ctx context.Context, dir string, set *FileSet) (Start, error) {
	s := &syncthingSetup{dir: dir}
	for end := range s.ids {
		home := "--home=" + syncthingHome(dir, end)
		if _, err := output(ctx, "env", "HOME="+dir, "syncthing", "generate", home, "--no-default-folder", "--skip-port-probing"); err != nil {
			return nil, err
		}
		id, err := output(ctx, "env", "HOME="+dir, "syncthing", "serve", home, "--device-id")
		if err != nil {
			return nil, err
		}
		s.ids[end] = strings.TrimSpace(id)
	}
	if set.Old != "" {
		if err := s.syncOldVersion(ctx, set); err != nil {
			return nil, fmt.Errorf("sync the old version: %w", err)
		}
	}
	return func(ctx context.Context, l Link) (Pair, error) { return s.start(ctx, l, set.Dir) }, nil
}

// syncOldVersion syncs the old version, so that later contacts carry only the change to the index.
func (s *syncthingSetup) syncOldVersion(ctx context.Context, set *FileSet) error {
	ctx, cancel := context.WithTimeout(ctx, 3*time.Minute)
	defer cancel()
	w, err := air.NewVethPair(air.MaxMTU)
	if err != nil {
		return err
	}
	defer w.Close()
	l := Link{Dir: filepath.Join(s.dir, "met"), Sender: w.Device(0), Receiver: w.Device(1)}
	if err := errors.Join(w.Connect(), os.Mkdir(l.Dir, 0o755)); err != nil {
		return err
	}
	p, err := s.start(ctx, l, set.Old)
	if err != nil {
		return err
	}
	// The receiver tells the sender what it has in batches, up to 2 s apart.
	var heard air.Count
	var heardAt time.Time
	err = p.daemons[receiver][0].await(ctx, func() bool {
		if now, _ := l.Sender.Heard(); now != heard { // an error shows as a timeout
			heard, heardAt = now, time.Now()
		}
		return time.Since(heardAt) > 3*time.Second && !slices.ContainsFunc(set.Names, func(name string) bool { return !set.InPlace(p.Folder(), name) })
	})
	s.dir, s.old = l.Dir, p.Folder()
	return errors.Join(err, p.daemons[receiver][0].stop(ctx), p.daemons[sender][0].stop(ctx))
}

func (s *syncthingSetup) start(ctx context.Context, l Link, files string) (syncthingPair, error) {
	// STMONITORED stops Syncthing from starting a second process to restart it.
	base, err := newCompetitorPair(l, s.old, "STMONITORED=1", "STNOUPGRADE=1")
	p, folders := syncthingPair{base}, [2]string{filepath.Join(l.Dir, "sent"), base.Folder()}
	if err = errors.Join(err, linkTree(files, folders[sender])); err != nil {
		return p, err
	}
	for end, folder := range folders {
		if err := s.configure(p, end, folder); err != nil {
			return p, err
		}
		d, err := p.launch(end, "syncthing", "serve", "--home="+syncthingHome(l.Dir, end), "--no-browser", "--no-restart")
		if err != nil {
			return p, err
		}
		if err := d.await(ctx, func() bool { return strings.Contains(d.printed(), "Completed initial scan") }); err != nil {
			return p, err
		}
	}
	return p, nil
}

func (s *syncthingSetup) configure(p syncthingPair, end int, folder string) error {
	home := syncthingHome(p.Dir, end)
	// If both dialled at once, each could drop the other's connection and then wait.
	dial := "dynamic"
	if end == receiver {
		dial = fmt.Sprintf("tcp://%s:22000", p.Sender.Addr())
	}
	var config strings.Builder
	err := errors.Join(
		os.CopyFS(home, os.DirFS(syncthingHome(s.dir, end))),
		os.MkdirAll(filepath.Join(folder, ".stfolder"), 0o755),
		syncthingConfig.Execute(&config, map[string]any{
			"Folder": folder, "Self": s.ids[end], "Other": s.ids[1-end],
			"Listen": p.radio(end).Addr(), "Dial": dial,
		}))
	return errors.Join(err, os.WriteFile(filepath.Join(home, "config.xml"), []byte(config.String()), 0o600))
}

type syncthingPair struct{ *competitorPair }

func (p syncthingPair) Begun() bool { return anyContent(p.Folder()) }
