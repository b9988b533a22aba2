package filestore_test

import (
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strings"

	"broadside/certs"
	"broadside/filestore"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// A version is received, and a commit installs it as an ordinary file.
func Example() {
	// The publisher's side. A file of one block has no tree nodes.
	const content = "51.50,-0.12,30\n"
	ca, err := certs.NewCA(rand.Reader)
	check(err)
	signer, err := ca.Issue(rand.Reader, "cameras", 1)
	check(err)
	c := certs.Certificate{Name: "uk.csv", Version: 1, Size: uint64(len(content)), SHA256: sha256.Sum256([]byte(content))}
	c.Root, err = certs.BuildTree(nil, strings.NewReader(content), c.Size, c.Blob().Salt)
	check(err)
	signed, err := signer.Sign([]certs.Certificate{c})
	check(err)

	dir, err := os.MkdirTemp("", "store")
	check(err)
	defer func() { check(os.RemoveAll(dir)) }()
	store, err := filestore.Open(dir, certs.NewTrust(ca.Authority()))
	check(err)
	defer store.Close()
	_, err = store.AddProvider(signer.Provider())
	check(err)

	in, err := store.Begin(signed[0])
	check(err)
	defer in.Close()
	// The store checks certificates; the caller checks blocks.
	block, err := certs.NewReader(signed[0].Blob(), strings.NewReader(content)).ReadBlocks(nil, 0, 1)
	check(err)
	check(in.Write(0, 1, block))
	_, err = store.Commit()
	check(err)

	stored, err := os.ReadFile(filepath.Join(dir, "files", "cameras", "uk.csv"))
	check(err)
	fmt.Print(string(stored))
	_, err = store.Begin(signed[0])
	fmt.Println(err)
	// Output:
	// 51.50,-0.12,30
	// this version is already held
}
