// Package certs defines what a device may believe: the offline CA, the
// provider records it signs, the file certificates that providers sign, and
// the hash tree that ties every block of a file to its certificate.
//
// The package imports no other package of Broadside, and no decision in it
// reads a clock. docs/internals/protocol.md gives every format byte by byte.
package certs

import "errors"

// format is the first byte of every provider record, certificate and catalogue.
const format = 1

// Every hash and signature starts with one of these, so that bytes signed as
// one kind of thing can never pass as another.
const (
	contextFile     = "broadside file 1\x00"
	contextBlob     = "broadside blob 1\x00"
	contextKey      = "broadside key 1\x00"
	contextProvider = "broadside provider 1\x00"
	contextLeaf     = "broadside certificate 1\x00"
	contextBranch   = "broadside branch 1\x00"
	contextBatch    = "broadside batch 1\x00"
)

// The reasons for which something is refused. Errors wrap them: use errors.Is.
var (
	// ErrMalformed means that bytes break their format.
	ErrMalformed = errors.New("malformed")
	// ErrFormat means that they have a format that this release does not know. They
	// may well be sound, so nothing should replace them.
	ErrFormat = errors.New("made by a later release of Broadside; upgrade this one")
	// ErrUntrusted means that no record under a trusted CA names the key.
	ErrUntrusted = errors.New("not under a trusted CA")
	// ErrRetired means that the provider's best record has ended the key.
	ErrRetired = errors.New("signed by a revoked or replaced key")
	// ErrForged means that the key is trusted, and did not sign this.
	ErrForged = errors.New("signature does not match")
	// ErrAltered means that a block is missing, or is not the one in the hash tree.
	ErrAltered = errors.New("content does not match its certificate")
)
