package files

import (
	"cmp"
	"context"
	"encoding/binary"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"broadside/certs"
	"broadside/filestore"
	"broadside/internal/mode/ndn/forward"
	"broadside/internal/mode/ndn/packet"
)

const (
	// Data that tells the current version is fresh only briefly. The content of a version stays
	// fresh for longer.
	versionFreshness, contentFreshness = time.Second, 10 * time.Second
	// A chunk is the run of blocks that is read at once. chunkBlocks is the most blocks that the
	// store verifies together. Up to maxChunks chunks are cached in memory.
	chunkBlocks, maxChunks = 138, 8
	chunkSize              = chunkBlocks * certs.BlockSize
	// readsPerSecond limits the reads from the store for neighbours, so that random access cannot
	// use up the disk and the processor.
	readsPerSecond = 20
)

// A Producer answers Interests from the store. It serves exactly the files that raw sync would.
type Producer struct {
	Store     *filestore.Store
	Trust     *certs.Trust
	Forwarder *forward.Forwarder

	face      *forward.Face
	readLimit *rate.Limiter
	chunks    []chunk // least recently used first
	prefixes  []packet.Name
}

type chunk struct {
	root    certs.Hash
	number  uint64
	content []byte
}

// Run answers Interests until ctx ends.
func (p *Producer) Run(ctx context.Context) error {
	var inbox <-chan forward.Delivery
	p.face, inbox = p.Forwarder.AddApplication("files")
	defer p.Forwarder.Remove(p.face)
	p.readLimit = rate.NewLimiter(readsPerSecond, readsPerSecond)
	p.prefixes = nil
	ticker := time.NewTicker(time.Second / 2)
	defer ticker.Stop()
	p.register()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
			p.register()
		case d := <-inbox:
			answer := packet.Packet{}
			answer.Data, answer.Nack = p.answer(d.Interest.Name, d.From.Address.IsValid())
			if answer.Data == nil || !d.Interest.Matches(answer.Data) {
				answer = packet.Packet{Interest: d.Interest, Nack: cmp.Or(answer.Nack, packet.NoRoute)}
			}
			p.Forwarder.Receive(p.face, answer)
		}
	}
}

// register adds a route for each provider whose catalogue the device has.
func (p *Producer) register() {
	prefixes := []packet.Name{recordsRoot}
	for _, provider := range p.Trust.Providers() {
		if p.servedCertificate(File{Provider: provider.Name}) != nil {
			prefixes = append(prefixes, Root.Join(provider.Name))
		}
	}
	if slices.Equal(prefixes, p.prefixes) {
		return
	}
	var routes []forward.Route
	for _, prefix := range prefixes {
		routes = append(routes, forward.Route{Prefix: prefix, First: true})
	}
	p.prefixes = prefixes
	p.Forwarder.ReplaceRoutes(p.face, 0, routes)
}

func (p *Producer) servedCertificate(f File) *certs.Certificate {
	if held := p.Store.File(certs.NewFileID(f.Provider, f.Name)); held.Whole && p.Trust.CheckKey(held.Held) == nil {
		return held.Held
	}
	return nil
}

func (p *Producer) record(provider string) []byte {
	for _, r := range p.Trust.Providers() {
		if r.Name == provider {
			return r.Marshal()
		}
	}
	return nil
}

// answer returns the Data for a name, or a reason to refuse. The caller must check that the Data
// matches the Interest. Both results may be zero.
func (p *Producer) answer(name packet.Name, fromNeighbour bool) (*packet.Data, packet.Nack) {
	if parts := name.Components(); name.HasPrefix(recordsRoot) {
		return packet.Data{Name: name, Content: p.record(parts[len(parts)-1].Value)}.Seal(), 0
	}
	f, rest, ok := ParseName(name)
	c := p.servedCertificate(f)
	if !ok || c == nil {
		return nil, 0
	}
	versioned := f.ndnName().WithNumber(packet.Version, versionOf(c))
	onlySegment := packet.Name("").WithNumber(packet.Segment, 0)
	keywordData := func(keyword string, content []byte) *packet.Data {
		name := f.ndnName().With(packet.Keyword, keyword).WithNumber(packet.Version, versionOf(c)) + onlySegment
		return packet.Data{Name: name, Freshness: versionFreshness, Final: onlySegment, Content: content}.Seal()
	}
	switch {
	case len(rest) > 0 && rest[0] == packet.Component{Type: packet.Keyword, Value: certificate}:
		signed, err := p.Store.Signed(c.FileID())
		if record := p.record(f.Provider); err == nil {
			return keywordData(certificate, slices.Concat(binary.BigEndian.AppendUint16(nil, uint16(len(record))), record, signed.Marshal())), 0
		}
	case c.Withdrawn: // only the certificate of a withdrawn file is served
	case len(rest) > 0 && rest[0] == packet.Component{Type: packet.Keyword, Value: metadata}:
		return keywordData(metadata, packet.Append(nil, packet.TypeName, versioned)), 0
	case len(rest) == 0 || len(rest) == 1 && name == versioned:
		return p.segment(c, versioned, 0, fromNeighbour)
	case name.HasPrefix(versioned):
		if n, ok := rest[1].Number(packet.Segment); ok && n < segmentsOf(c) {
			return p.segment(c, versioned, n, fromNeighbour)
		}
	}
	return nil, 0
}

func (p *Producer) segment(c *certs.Certificate, versioned packet.Name, n uint64, fromNeighbour bool) (*packet.Data, packet.Nack) {
	d := packet.Data{Name: versioned.WithNumber(packet.Segment, n), Freshness: contentFreshness, Final: packet.Name("").WithNumber(packet.Segment, segmentsOf(c)-1)}
	if n == 0 {
		d.Freshness = versionFreshness // segment 0 also answers an Interest that names no version
	}
	for at, end := n*segmentSize, min((n+1)*segmentSize, c.Size); at < end; at = n*segmentSize + uint64(len(d.Content)) {
		content, refusal := p.chunk(c, at/chunkSize, fromNeighbour)
		if refusal != 0 {
			return nil, refusal
		}
		content = content[at%chunkSize:]
		d.Content = append(d.Content, content[:min(uint64(len(content)), end-at)]...)
	}
	return d.Seal(), 0
}

// chunk returns one chunk of a file, from the cache or from the store. The store verifies the
// content when it reads it.
func (p *Producer) chunk(c *certs.Certificate, number uint64, fromNeighbour bool) ([]byte, packet.Nack) {
	found := chunk{root: c.Root, number: number}
	if i := slices.IndexFunc(p.chunks, func(k chunk) bool { return k.root == c.Root && k.number == number }); i >= 0 {
		found = p.chunks[i]
		p.chunks = slices.Delete(p.chunks, i, i+1)
	} else {
		if fromNeighbour {
			allowed := p.readLimit.Allow()
			if !allowed {
				return nil, packet.Congestion
			}
		}
		layout := certs.NewLayout(c.Size)
		first := layout.Nodes() + uint32(number)*chunkBlocks
		var err error
		if found.content, err = p.Store.Read(c, nil, first, min(first+chunkBlocks, layout.Blocks())); err != nil {
			return nil, packet.NoRoute
		}
	}
	p.chunks = append(slices.Delete(p.chunks, 0, max(0, len(p.chunks)-maxChunks+1)), found)
	return found.content, 0
}
