package demo

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"time"

	"broadside/certs"
	"broadside/internal/base/text"
	"broadside/internal/content/repo"
	"broadside/internal/node/sim"
)

// These limit the size of the file that the demo changes. It must be large enough for a patch
// to save bytes, and small enough to be quick.
const (
	minChangedSize = 4 << 10
	maxChangedSize = 8 << 20
)

const insertion = "This is the change that the demo makes.\n"

// A change is a second version of one file, with what each transfer of it cost.
type change struct {
	src  *providerFolder
	name string
	size uint64
	hops []hop
}

// A hop is the transfer of the change from one car to another.
type hop struct {
	from, to        string
	received, saved uint64
}

// chooseChange picks the largest file within the size limits. It returns nil if there is none.
func (d *demo) chooseChange() (c *change) {
	for i, src := range d.payload.folders {
		for _, f := range src.published {
			if f.Size >= minChangedSize && f.Size <= maxChangedSize && (c == nil || f.Size > c.size) {
				c = &change{src: &d.payload.folders[i], name: f.Name, size: f.Size}
			}
		}
	}
	return c
}

func (c *change) id() certs.FileID { return certs.NewFileID(c.src.provider, c.name) }

// deleteRepositoryBlobs frees disk space for car B's copy of the files. It keeps the blob of
// the file that will be changed, because the patch is made from it.
func (d *demo) deleteRepositoryBlobs() error {
	var base string
	if c := d.change; c != nil {
		base = repo.BlobName(c.src.provider, d.a.Store.File(c.id()).Held.Blob().ID())
	}
	return fs.WalkDir(os.DirFS(d.path("repo")), ".", func(name string, _ fs.DirEntry, err error) error {
		if err != nil || !repo.IsBlobName(name) || name == base {
			return err
		}
		return os.Remove(d.path("repo", name))
	})
}

// syncChange is the demo's last step. It publishes a change to one file, and passes it from
// car A to B and from B to C. It changes a copy, never the user's file.
func (d *demo) syncChange(ctx context.Context) error {
	c := d.change
	if c == nil {
		return ctx.Err()
	}
	changed := d.path("changed", c.name)
	if err := insertInto(changed, d.path(d.a.name, "files", c.src.provider, c.name)); err != nil {
		return err
	}
	report, err := repo.Publish(ctx, d.path("repo"), d.path("changed"), c.src.signer, repo.Options{})
	if err != nil || len(report.Changes[0].Patches) == 0 {
		return err // A file that compresses to almost nothing gets no patch.
	}
	c.size = report.Changes[0].Size
	d.screen.PrintLine("6. Published a small change to %s. Only A imports it; A meets B, then B meets C.", c.path())
	if err := d.restartWithImport(ctx, d.a); err != nil {
		return err
	}
	for _, pair := range [][2]car{{d.a, d.b}, {d.b, d.c}} {
		if err := d.syncPair(ctx, pair[0], pair[1]); err != nil {
			return err
		}
		if err := newComparer(func(int) error { return ctx.Err() }).compare(changed, d.path(pair[1].name, "files", c.src.provider, c.name)); err != nil {
			return fmt.Errorf("compare car %s's %s: %w", pair[1].name, c.path(), err)
		}
	}
	return nil
}

func (c *change) path() string { return text.Safe(c.src.provider + "/" + c.name) }

func insertInto(path, original string) error {
	old, err := os.ReadFile(original)
	if err != nil {
		return err
	}
	return writeFile(path, func(w io.Writer) error {
		_, err := w.Write(slices.Insert(old, len(old)/2, []byte(insertion)...))
		return err
	})
}

func (d *demo) restartWithImport(ctx context.Context, c car) error {
	if err := c.Stop(); err != nil {
		return err
	}
	if err := d.importInto(ctx, c.name); err != nil {
		return err
	}
	return c.Start(d.path(c.name), d.wanted, d.authority)
}

// syncPair puts two cars in range of each other, and of no other, until to has the same
// version of the changed file as from.
func (d *demo) syncPair(ctx context.Context, from, to car) error {
	d.world.Path = sim.Between(from.Device, to.Device, pathAt(clearRange))
	id := d.change.id()
	before := to.Report().Bytes
	start := d.world.Now()
	for to.Store.File(id).Held.Version != from.Store.File(id).Held.Version {
		if err := ctx.Err(); err != nil {
			return err
		}
		if r := to.Report(); len(r.Health) > 0 {
			return fmt.Errorf("car %s: %s\n%s", to.name, r.Health[0].Message, hintSpace)
		}
		if d.world.Now()-start > stallTimeout {
			return stallError(to, from)
		}
		d.world.Run(step)
	}
	after := to.Report().Bytes
	d.change.hops = append(d.change.hops, hop{from.name, to.name, after.Received - before.Received, after.Saved - before.Saved})
	time.Sleep(d.contactDuration / 4)
	return nil
}
