package tool

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

const nncpPort = 5400

type nncp struct{}

func (nncp) Name() string { return "NNCP" }

func (nncp) Version(ctx context.Context) (string, error) {
	return debianVersion(ctx, "nncp", "nncp-call")
}

type nncpKeys map[string]string

var nncpKey = regexp.MustCompile(`\b(id|(?:exch|sign|noise)(?:pub|prv)): (\w+)`)

// Prepare queues the files. NNCP does not compare the two sides, so for an update it is
// given only the file that changed.
func (nncp) Prepare(ctx context.Context, dir string, set *FileSet) (Start, error) {
	keys := [2]nncpKeys{{}, {}}
	for _, k := range keys {
		out, err := output(ctx, "nncp-cfgnew", "-nocomments")
		if err != nil {
			return nil, err
		}
		for _, match := range nncpKey.FindAllStringSubmatch(out, -1) {
			k[match[1]] = match[2]
		}
	}
	config, err := nncpConfig(dir, keys, sender)
	if err != nil {
		return nil, err
	}
	names := set.Names
	if set.Changed != "" {
		names = []string{set.Changed}
	}
	for _, name := range names {
		if _, err := output(ctx, "nncp-file", "-cfg", config, "-quiet", filepath.Join(set.Dir, name), "other:"); err != nil {
			return nil, err
		}
	}
	return func(ctx context.Context, l Link) (Pair, error) {
		queued := func(path string) bool { return strings.Contains(path, "/tx/") }
		if err := cloneTree(nncpSpool(dir, sender), nncpSpool(l.Dir, sender), queued); err != nil {
			return nil, err
		}
		return startNNCP(ctx, l, keys)
	}, nil
}

func nncpSpool(dir string, end int) string { return filepath.Join(dir, fmt.Sprint("spool", end)) }

func nncpConfig(dir string, keys [2]nncpKeys, end int) (path string, _ error) {
	public := func(k nncpKeys) nncpKeys {
		return nncpKeys{
			"id": k["id"], "exchpub": k["exchpub"], "signpub": k["signpub"], "noisepub": k["noisepub"],
			"incoming": filepath.Join(dir, receivedFolder),
		}
	}
	text, err := json.Marshal(map[string]any{
		"spool": nncpSpool(dir, end), "log": nncpSpool(dir, end) + ".log", "noprogress": true,
		"self": keys[end], "neigh": map[string]nncpKeys{"self": public(keys[end]), "other": public(keys[1-end])},
	})
	if err != nil {
		return "", err
	}
	path = nncpSpool(dir, end) + ".hjson"
	return path, errors.Join(os.MkdirAll(nncpSpool(dir, end), 0o755), os.WriteFile(path, text, 0o600))
}

func startNNCP(ctx context.Context, l Link, keys [2]nncpKeys) (Pair, error) {
	base, err := newCompetitorPair(l, "", "NNCPNOSYNC=1", "NNCPDEADLINE=60")
	if err != nil {
		return nil, err
	}
	p := nncpPair{competitorPair: base, inbox: filepath.Join(nncpSpool(l.Dir, receiver), keys[sender]["id"], "rx")}
	if err := os.MkdirAll(p.inbox, 0o755); err != nil {
		return nil, err
	}
	for end := range p.config {
		if p.config[end], err = nncpConfig(l.Dir, keys, end); err != nil {
			return nil, err
		}
	}
	address := fmt.Sprintf("%s:%d", l.Sender.Addr(), nncpPort)
	if err := p.serve(ctx, sender, "tcp", nncpPort, "nncp-daemon", "-cfg", p.config[sender], "-quiet", "-bind", address); err != nil {
		return nil, err
	}
	if l.Eager {
		if _, err := p.launch(receiver, "nncp-toss", "-cfg", p.config[receiver], "-quiet", "-cycle", "1"); err != nil {
			return nil, err
		}
	}
	p.caller, err = p.launch(receiver, inALoop("nncp-call", "-cfg", p.config[receiver], "-quiet", "-onlinedeadline", "60", "other", address)...)
	return p, err
}

type nncpPair struct {
	*competitorPair
	config [2]string
	inbox  string
	caller daemon
}

func (p nncpPair) Begun() bool { return anyContent(p.inbox) }

// Finish counts the bytes of all packets, complete or not, and then unpacks the complete ones.
func (p nncpPair) Finish(ctx context.Context) (int64, error) {
	if err := p.check(); err != nil {
		return 0, err
	}
	p.caller.Kill()
	bytes, err := contentIn(p.inbox)
	if err != nil {
		return 0, err
	}
	if _, err := output(ctx, "nncp-check", "-cfg", p.config[receiver], "-quiet", "-nock"); err != nil {
		return 0, err
	}
	_, err = output(ctx, "nncp-toss", "-cfg", p.config[receiver], "-quiet")
	return bytes, err
}
