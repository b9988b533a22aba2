package certs_test

import (
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"log"
	"strings"

	"broadside/certs"
)

// A CA issues a key to a provider, and the provider certifies a file. A device that knows
// only the CA's public key then checks the certificate and the content.
func Example() {
	check := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	ca, err := certs.NewCA(rand.Reader)
	check(err)
	signer, err := ca.Issue(rand.Reader, "cameras", 1)
	check(err)

	// A file of one block has no tree nodes, so its packed form is just its content.
	const content = "51.50,-0.12,30\n"
	c := certs.Certificate{Name: "uk.csv", Version: 1, Size: uint64(len(content)), SHA256: sha256.Sum256([]byte(content))}
	c.Root, err = certs.BuildTree(nil, strings.NewReader(content), c.Size, c.Blob().Salt)
	check(err)
	signed, err := signer.Sign([]certs.Certificate{c})
	check(err)

	trust := certs.NewTrust(ca.Authority())
	_, err = trust.Add(signer.Provider())
	check(err)
	check(trust.Check(signed[0]))
	for _, received := range []string{content, "51.50,-0.12,70\n"} {
		block, err := certs.NewReader(signed[0].Blob(), strings.NewReader(received)).ReadBlocks(nil, 0, 1)
		fmt.Printf("%q %v\n", block, err)
	}
	// Output:
	// "51.50,-0.12,30\n" <nil>
	// "" block 0: content does not match its certificate
}
