package certs

// NeedsSignature reports whether Check would have to verify a signature to judge
// c, which on a small device takes a thousand times as long as anything else in it.
func (t *Trust) NeedsSignature(c *Signed) bool {
	p, err := t.signerOf(&c.Certificate)
	if err != nil {
		return false
	}
	b, ok := c.batch()
	return ok && !t.wasChecked(signedBatch{b, p.key})
}
