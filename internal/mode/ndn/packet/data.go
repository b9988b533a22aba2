package packet

import (
	"crypto/sha256"
	"time"
)

const (
	typeData           = 6
	typeMetaInfo       = 20
	typeContent        = 21
	typeSignatureInfo  = 22
	typeSignatureValue = 23
	typeContentType    = 24
	typeFreshness      = 25
	typeFinalBlock     = 26
	typeSignatureType  = 27

	digestSHA256 = 0
)

// Data is the packet that answers an Interest. It must not be changed after it has been sealed or
// parsed.
type Data struct {
	Name      Name
	Freshness time.Duration
	Final     Name // the FinalBlockId: the last name component of the last segment, or empty
	Content   []byte

	wire []byte
}

// Seal encodes the Data with a DigestSha256 signature. That signature needs no key, and does not
// prove who made the Data.
func (d Data) Seal() *Data {
	var meta []byte
	if d.Freshness > 0 {
		meta = AppendNumber(meta, typeFreshness, uint64(d.Freshness.Milliseconds()))
	}
	if d.Final != "" {
		meta = Append(meta, typeFinalBlock, d.Final)
	}
	b := Append(make([]byte, 0, len(d.Name)+len(d.Content)+80), TypeName, d.Name)
	if meta != nil {
		b = Append(b, typeMetaInfo, meta)
	}
	b = Append(Append(b, typeContent, d.Content), typeSignatureInfo, AppendNumber(nil, typeSignatureType, digestSHA256))
	sum := sha256.Sum256(b)
	d.wire = Append(nil, typeData, Append(b, typeSignatureValue, sum[:]))
	return &d
}

// Marshal returns the encoded Data. The caller must not change the bytes.
func (d *Data) Marshal() []byte { return d.wire }

// FullName returns the name with its implicit digest.
func (d *Data) FullName() Name {
	sum := sha256.Sum256(d.wire)
	return d.Name.With(Digest, string(sum[:]))
}

// parseData does not check the signature. That is the job of the application that asked for the
// Data.
func parseData(wire, value []byte) (*Data, bool) {
	f, ok := fields(value, TypeName, typeMetaInfo, typeContent, typeSignatureInfo, typeSignatureValue)
	if !ok || !startsWithName(value) || f[3] == nil || f[4] == nil {
		return nil, false
	}
	meta, ok := fields(f[1], typeContentType, typeFreshness, typeFinalBlock)
	if !ok {
		return nil, false
	}
	name, nameOK := ParseName(f[0])
	final, finalOK := ParseName(meta[2])
	d := &Data{Name: name, Final: final, Content: f[2], wire: wire}
	if meta[1] != nil {
		d.Freshness, ok = milliseconds(meta[1])
	}
	return d, ok && nameOK && finalOK && (meta[2] == nil || isOneElement(meta[2]))
}

func isOneElement(b []byte) bool {
	_, _, rest, ok := Cut(b)
	return ok && len(rest) == 0
}
