package disktable

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// Pebble's manifest is blocks of chunks. A chunk is a checksum (4 bytes), a length (2), a
// type (1) and the data; the checksum covers the last two.
const (
	manifestBlock = 32 << 10
	chunkHeader   = 7
	checksumFrom  = chunkHeader - 1 // the offset of the type
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// checkManifest must run before Pebble opens the directory. Pebble mistakes a damaged record for
// the manifest's end, and a missing marker for a new store. It then deletes the tables that it does
// not know.
func checkManifest(dir string) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	var name string
	var tables bool
	for _, e := range entries { // in order, so the latest marker comes last
		if strings.HasPrefix(e.Name(), "marker.manifest.") {
			name = filepath.Ext(e.Name())[1:]
		}
		tables = tables || filepath.Ext(e.Name()) == ".sst"
	}
	if name == "" {
		if tables {
			return damage("it has tables but no marker.manifest")
		}
		return nil
	}
	data, err := os.ReadFile(filepath.Join(dir, name))
	missing := errors.Is(err, fs.ErrNotExist)
	corrupt := err == nil && !soundManifest(data)
	if missing || corrupt {
		return damage(name + " is missing, or does not match its checksums")
	}
	return err
}

// soundManifest reports whether a manifest matches its checksums. It allows for what a crash may
// leave: a last chunk that is cut short, or zeros in its place.
func soundManifest(data []byte) bool {
	for at := 0; len(data)-at >= chunkHeader; {
		if room := manifestBlock - at%manifestBlock; room < chunkHeader {
			at += room // the padding at the end of a block
			continue
		}
		rest := data[at:]
		size := chunkHeader + int(binary.LittleEndian.Uint16(rest[4:]))
		if size > len(rest) {
			return !hasWrongLength(rest)
		}
		if !storesChecksum(rest, crc32.Checksum(rest[checksumFrom:size], castagnoli)) {
			allZeros := !slices.ContainsFunc(rest, func(b byte) bool { return b != 0 })
			return allZeros
		}
		at += size
	}
	return true
}

// hasWrongLength reports whether a chunk that seems to be cut short is whole, and has a damaged
// length. Its checksum then matches at some shorter length.
func hasWrongLength(chunk []byte) bool {
	var sum uint32
	for i := checksumFrom; i < len(chunk); i++ {
		sum = crc32.Update(sum, castagnoli, chunk[i:i+1])
		if storesChecksum(chunk, sum) {
			return true
		}
	}
	return false
}

// storesChecksum reports whether a chunk begins with sum, which Pebble stores rotated and offset.
func storesChecksum(chunk []byte, sum uint32) bool {
	masked := (sum>>15 | sum<<17) + 0xa282ead8
	return masked == binary.LittleEndian.Uint32(chunk)
}
