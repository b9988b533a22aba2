package demo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/base/text"
	"broadside/internal/content/importer"
	"broadside/internal/content/pattern"
	"broadside/internal/content/repo"
)

// A source is one provider's folder.
type source struct {
	provider, dir string
	signer        *certs.Signer
	published     []repo.Change
}

// The cargo is what has been published.
type cargo struct {
	sources []source
	skipped []repo.Skip
	files   int
	bytes   uint64
	sent    uint64 // the same, but compressed where that pays
	// catalogues is the size of the lists of names, which travel ahead of the
	// files and count among a node's bytes.
	catalogues uint64
}

// prepare does all that comes before the road.
func (d *demo) prepare(ctx context.Context, folder string) (err error) {
	what := "made-up map tiles, speed cameras and fuel prices"
	if folder != "" {
		what, d.cargo.sources = text.Safe(folder), []source{{provider: "demo", dir: folder}}
	} else if d.cargo.sources, err = makeSamples(ctx, d.path("samples")); err != nil {
		return err
	}
	if d.authority, err = repo.InitCA(d.path("ca")); err != nil {
		return err
	}
	for i := range d.cargo.sources {
		if err := d.publish(ctx, &d.cargo.sources[i]); err != nil {
			return err
		}
	}
	d.screen.Say("1. Made a CA, and published %s.", what)
	if err := d.equip(ctx); err != nil {
		return err
	}
	d.screen.Say("2. Cars A and C have imported %s (%s). Car B knows only the CA's key.",
		text.Count(d.cargo.files, "file"), text.Bytes(d.cargo.bytes))
	d.change = d.chooseChange()
	return d.emptyRepository()
}

func (d *demo) path(parts ...string) string { return filepath.Join(d.dir, filepath.Join(parts...)) }

func (d *demo) publish(ctx context.Context, src *source) error {
	signer, err := repo.Issue(d.path("ca"), src.provider, d.path(src.provider+".key"))
	if err != nil {
		return err
	}
	report, err := repo.Publish(ctx, d.path("repo"), src.dir, signer, repo.Options{Progress: func(p repo.Progress) {
		d.showTask("Publishing", p.Bytes, p.TotalBytes)
	}})
	if err != nil {
		return fmt.Errorf("%w\nPut that right, or try another folder", unhinted{err})
	}
	if len(report.Changes)+len(report.Skipped) == 0 {
		return fmt.Errorf("%s has no files\n%s", src.dir, hintFolder)
	} else if len(report.Changes) == 0 {
		return fmt.Errorf("%s has no files to publish, only %s\n%s", src.dir, describeSkipped(report.Skipped), hintFolder)
	}
	src.signer, src.published = signer, report.Changes
	d.cargo.skipped = append(d.cargo.skipped, report.Skipped...)
	for _, file := range report.Changes {
		d.cargo.files++
		d.cargo.bytes += file.Size
		d.cargo.sent += cmp.Or(file.Compressed, file.Size)
	}
	return nil
}

// unhinted is an error without its advice, which names another command's flags.
type unhinted struct{ error }

func (e unhinted) Unwrap() error { return e.error }

func (e unhinted) Error() string {
	cause, _, _ := strings.Cut(e.error.Error(), "\n")
	return cause
}

func describeSkipped(skipped []repo.Skip) string {
	s := fmt.Sprintf("%s (%s)", text.Safe(skipped[0].Name), skipped[0].Reason)
	if more := len(skipped) - 1; more > 0 {
		s += fmt.Sprintf(" and %d more", more)
	}
	return s
}

// equip fills the stores of A and C, and starts all three cars.
func (d *demo) equip(ctx context.Context) error {
	all, err := pattern.Parse("*")
	if err != nil {
		return err
	}
	d.wanted = pattern.List{all}
	for _, car := range []car{d.a, d.c} {
		if err := d.load(ctx, car.name); err != nil {
			return err
		}
	}
	for _, car := range []car{d.a, d.b, d.c} {
		if err := car.Start(d.path(car.name), d.wanted, d.authority); err != nil {
			return err
		}
	}
	for _, src := range d.cargo.sources {
		d.cargo.catalogues += d.a.Store.File(certs.NewFileID(src.provider, "")).Held.Size
	}
	return nil
}

func (d *demo) load(ctx context.Context, car string) error {
	folder, err := importer.OpenFolder(d.path("repo"))
	if err != nil {
		return err
	}
	defer folder.Close()
	store, err := filestore.Open(d.path(car), certs.NewTrust(d.authority))
	if err != nil {
		return err
	}
	report, err := importer.Import(ctx, folder, store, d.wanted, func(p importer.Progress) {
		d.showTask("Importing into car "+car, p.JobDone, p.JobSize)
	})
	if err == nil && report.Err() != nil {
		err = fmt.Errorf("%w\n%s", report.Err(), hintSpace)
	}
	return errors.Join(err, store.Close())
}
