package importer

import (
	"context"
	"errors"
	"math"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/content/fetch"
	"broadside/internal/content/importer/web"
)

// beginPlain has the store begin the file itself. Before that it fetches and decodes
// the forms that are cheaper, until one gives the file, and it reports whether it
// has read any. If something is wrong with an encoding or its base, the only result
// is that the file is left to be fetched plain.
func (j *job) beginPlain(ctx context.Context, n need) (_ *filestore.Incoming, readEncoding bool, _ error) {
	var tried []certs.Form
	for ctx.Err() == nil {
		in, chosen, err := fetch.BeginCheapest(committingStore{j.store, j}, n.cert, fetch.AllForms(&n.cert.Certificate), tried...)
		if chosen.Form == certs.Plain {
			return in, readEncoding, err
		}
		tried = append(tried, chosen.Form)
		switch {
		case err == nil:
			readEncoding = true
			err := j.fillEncoding(ctx, in, n)
			in.Close()
			if err != nil {
				return nil, readEncoding, err
			}
			j.decode(ctx, n.cert)
		case errors.Is(err, filestore.ErrHeld): // The encoding has arrived earlier.
			j.decode(ctx, n.cert)
		case !errors.Is(err, filestore.ErrNoRoom):
			return nil, readEncoding, err
		}
	}
	return nil, readEncoding, ctx.Err()
}

// A committingStore makes room, if it has none, by committing the job's complete
// files. That frees the versions which they replace.
type committingStore struct {
	*filestore.Store
	job *job
}

func (s committingStore) BeginForm(c *certs.Signed, form certs.Form) (*filestore.Incoming, error) {
	in, err := s.Store.BeginForm(c, form)
	if errors.Is(err, filestore.ErrNoRoom) && len(s.job.pending) > 0 {
		s.job.commit()
		return s.Store.BeginForm(c, form)
	}
	return in, err
}

// fillEncoding fails only for what is not this one blob's fault.
func (j *job) fillEncoding(ctx context.Context, in *filestore.Incoming, n need) error {
	id := in.Blob().ID()
	if j.bad[id] {
		return nil
	}
	err := j.fill(ctx, in, n)
	if cause, isWeb := errors.AsType[*web.Error](err); err == nil || ctx.Err() != nil || isWeb && !cause.OneFile {
		return err
	}
	if done, _ := in.Result(); !done {
		j.report.BadEncodings++
		if len(j.bad) < maxQueue {
			j.bad[id] = true
		}
	}
	return nil
}

// decode lets the store work until it has come to c. It may have others first,
// from the radio. Store.Forms tells how it went.
func (j *job) decode(ctx context.Context, c *certs.Signed) {
	for {
		result, err := j.store.Decode(ctx)
		if done := result.Certificate; done == nil || done.InstanceID() == c.InstanceID() ||
			err != nil && !errors.Is(err, filestore.ErrUndecodable) {
			return
		}
	}
}

// wantExtras notes a version whose encodings are to be fetched for passing on. The
// store keeps fewer than maxQueue.
func (j *job) wantExtras(p *part, c *certs.Signed) {
	if len(c.Encodings) > 0 && len(j.extras) < maxQueue {
		p.open++
		j.extras = append(j.extras, c)
	}
}

// fetchExtras comes after all the files, which the device needs more.
func (j *job) fetchExtras(ctx context.Context) {
	extras := j.extras
	j.extras = nil
	// Asking costs the store a count of all that it keeps, so it is not asked again
	// for a size that it has refused.
	before, refused := j.report.Bytes, uint64(math.MaxUint64)
	for _, c := range extras {
		// Backwards, since the patches are the smallest and save the most.
		for form := c.Forms() - 1; form > certs.Plain && ctx.Err() == nil; form-- {
			size := c.BlobOf(form).Size
			if size >= refused {
				continue
			}
			if err := j.fetchExtra(ctx, c, form); errors.Is(err, filestore.ErrNoRoom) {
				refused = size
			} else if err != nil {
				j.stop(err)
			}
		}
		if ctx.Err() == nil {
			j.parts[c.Provider].open--
		}
	}
	if j.report.Bytes > before {
		j.commit()
	}
}

func (j *job) fetchExtra(ctx context.Context, c *certs.Signed, form certs.Form) error {
	if f := j.store.File(c.FileID()); !f.Whole || f.Held.Blob() != c.Blob() {
		return nil
	}
	in, err := j.store.BeginForm(c, form)
	if errors.Is(err, filestore.ErrNoRoom) {
		return err
	} else if err != nil {
		return nil // the store has it, or has a newer version by now
	}
	defer in.Close()
	defer j.watch.takeTurn(ctx)()
	n := need{c, in.Blob().Size}
	j.jobSize += n.bytes
	defer func() { j.jobDone += n.bytes }()
	return j.fillEncoding(ctx, in, n)
}
