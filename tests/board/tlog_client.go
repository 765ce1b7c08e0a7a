// Checks a board with Go's own transparency-log packages, which know nothing of bb-mq.
//
// Usage: tlog_client FOLDER THRESHOLD VKEY...
package main

import (
	"encoding/binary"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"
)

type folder string

func (f folder) read(path string) []byte {
	return must(os.ReadFile(filepath.Join(string(f), path)))
}

// Go's paths name the tiles' height, which tlog-tiles fixes at 8, and say "data" for "entries".
var paths = strings.NewReplacer("tile/8/data/", "tile/entries/", "tile/8/", "tile/")

func (folder) Height() int                     { return 8 }
func (folder) SaveTiles([]tlog.Tile, [][]byte) {}

func (f folder) ReadTiles(tiles []tlog.Tile) (data [][]byte, _ error) {
	for _, tile := range tiles {
		data = append(data, f.read(paths.Replace(tile.Path())))
	}
	return data, nil
}

func (f folder) checkpoint(path string, threshold int, keys note.Verifiers) tlog.Tree {
	signed := must(note.Open(f.read(path), keys))
	if len(signed.Sigs) < threshold {
		log.Fatalf("%s: too few signatures", path)
	}
	lines := strings.Split(signed.Text, "\n")
	return tlog.Tree{N: int64(must(strconv.Atoi(lines[1]))), Hash: must(tlog.ParseHash(lines[2]))}
}

// checkEntries proves the first and last entry of each bundle, and rebuilds the root from them all.
func (f folder) checkEntries(tree tlog.Tree) {
	var stored []tlog.Hash
	rebuilt := tlog.HashReaderFunc(func(indexes []int64) (hashes []tlog.Hash, _ error) {
		for _, index := range indexes {
			hashes = append(hashes, stored[index])
		}
		return hashes, nil
	})
	for index := int64(0); index < tree.N; {
		tile := tlog.Tile{H: 8, L: -1, N: index / 256, W: 256}
		if tree.N-index < 256 {
			tile.W = int(tree.N - index)
		}
		for bundle := f.read(paths.Replace(tile.Path())); len(bundle) > 0; index++ {
			end := 2 + int(binary.BigEndian.Uint16(bundle))
			entry := bundle[2:end]
			bundle = bundle[end:]
			stored = append(stored, must(tlog.StoredHashes(index, entry, rebuilt))...)
			if index%256 == 0 || len(bundle) == 0 {
				proof := must(tlog.ProveRecord(tree.N, index, tlog.TileHashReader(tree, f)))
				must(0, tlog.CheckRecord(proof, tree.N, tree.Hash, index, tlog.RecordHash(entry)))
			}
		}
	}
	if must(tlog.TreeHash(tree.N, rebuilt)) != tree.Hash {
		log.Fatal("the entries do not give the root")
	}
}

func main() {
	board, threshold := folder(os.Args[1]), must(strconv.Atoi(os.Args[2]))
	var verifiers []note.Verifier
	for _, vkey := range os.Args[3:] {
		verifiers = append(verifiers, must(note.NewVerifier(vkey)))
	}
	keys := note.VerifierList(verifiers...)
	tree := board.checkpoint("checkpoint", threshold, keys)
	board.checkEntries(tree)
	period := 0
	for old := (tlog.Tree{}); old != tree; {
		period++
		old = board.checkpoint(fmt.Sprint("checkpoints/", period), threshold, keys)
		must(tlog.ProveRecord(old.N, old.N-1, tlog.TileHashReader(old, board)))
		proof := must(tlog.ProveTree(tree.N, old.N, tlog.TileHashReader(tree, board)))
		must(0, tlog.CheckTree(proof, tree.N, tree.Hash, old.N, old.Hash))
	}
	fmt.Println(tree.N, "entries in", period, "periods")
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}
