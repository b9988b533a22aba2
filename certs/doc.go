// Package certs decides which content a device may trust. It defines the offline CA, the
// provider records that the CA signs, the file certificates that providers sign, and the
// hash tree that ties every block of a file to its certificate.
//
// The package imports no other package of Broadside, and never reads a clock.
// docs/internals/protocol.md describes every format byte by byte.
package certs

import "errors"

// format is the first byte of every provider record, certificate and catalogue.
const format = 1

// The input of every id hash and every signature starts with one of these context strings,
// so that bytes signed as one kind of thing can never be accepted as another.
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
	// ErrMalformed means that the input does not follow its format.
	ErrMalformed = errors.New("malformed")
	// ErrFormat means that the input has a format that this release does not know. It may
	// well be valid, so it should not be overwritten.
	ErrFormat = errors.New("made by a later release of Broadside; upgrade this one")
	// ErrUntrusted means that no record signed by a trusted CA names the key.
	ErrUntrusted = errors.New("not under a trusted CA")
	// ErrRetired means that the provider's highest-ranking record has revoked or replaced
	// the key.
	ErrRetired = errors.New("signed by a revoked or replaced key")
	// ErrForged means that the key is trusted, but the signature is not valid for it.
	ErrForged = errors.New("signature does not match")
	// ErrAltered means that a block is missing, or does not match the hash tree.
	ErrAltered = errors.New("content does not match its certificate")
)
