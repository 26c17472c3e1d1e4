package replication

import (
	"archive/tar"
	"bytes"
	"fmt"
	"io/fs"
	"iter"
	"math/rand/v2"
	"os"
	"path"
	"slices"
	"time"
	"unicode/utf8"

	"github.com/furrowfs/furrow/internal/size"
)

// The paper archives five directories five times, with random changes to random
// files before each. It does not say how large those are; the rest is chosen here.
const (
	tarDirectories = 5
	tarRuns        = 5
	minDirBytes    = 64 * size.KiB
	maxDirBytes    = 512 * size.KiB
	changeOneIn    = 5
	editBytes      = 80
)

type textFile struct {
	name     string
	text     []byte
	modified time.Time
}

// pickTexts reads the text files of up to five random directories under root.
func pickTexts(root string, random *rand.Rand) (picked []textFile, err error) {
	tree := os.DirFS(root)
	var dirs []string
	err = fs.WalkDir(tree, ".", func(name string, entry fs.DirEntry, err error) error {
		if name == "." && err != nil {
			return err
		}
		if err == nil && entry.IsDir() {
			dirs = append(dirs, name)
		}
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("look for text files in %s: %w", root, err)
	}
	random.Shuffle(len(dirs), func(i, j int) { dirs[i], dirs[j] = dirs[j], dirs[i] })
	found := 0
	for _, dir := range dirs {
		if files, total := textsIn(tree, dir); total >= minDirBytes {
			picked = append(picked, files...)
			if found++; found == tarDirectories {
				break
			}
		}
	}
	if found == 0 {
		return nil, fmt.Errorf("no directory in %s holds %v of text files; name another with --text", root, size.Bytes(minDirBytes))
	}
	return picked, nil
}

// textsIn passes over what it cannot read, as any text will do.
func textsIn(tree fs.FS, dir string) (files []textFile, total int64) {
	entries, _ := fs.ReadDir(tree, dir)
	for _, entry := range entries {
		info, err := entry.Info()
		if err != nil || !info.Mode().IsRegular() || total+info.Size() > maxDirBytes {
			continue
		}
		name := path.Join(dir, entry.Name())
		if text, err := fs.ReadFile(tree, name); err == nil && len(text) > editBytes && utf8.Valid(text) && !bytes.Contains(text, []byte{0}) {
			files, total = append(files, textFile{name, text, info.ModTime()}), total+int64(len(text))
		}
	}
	return files, total
}

// archives returns the archive of files, and that after each round of changes.
// A change puts a piece of some file's text over as many bytes or, with insert,
// between them, which can shift all the rest of the archive.
func archives(files []textFile, insert bool, random *rand.Rand) ([][]byte, error) {
	files = slices.Clone(files)
	var versions [][]byte
	for run := range 1 + tarRuns {
		var archive bytes.Buffer
		w := tar.NewWriter(&archive)
		for i := range files {
			f := &files[i]
			if run > 0 && random.IntN(changeOneIn) == 0 {
				source := files[random.IntN(len(files))].text
				piece, at := source[random.IntN(len(source)-editBytes):][:editBytes], random.IntN(len(f.text)-editBytes)
				rest := f.text[at:]
				if !insert {
					rest = rest[editBytes:]
				}
				f.text, f.modified = slices.Concat(f.text[:at], piece, rest), f.modified.Add(time.Minute)
			}
			if err := w.WriteHeader(&tar.Header{Name: f.name, Mode: 0o644, Size: int64(len(f.text)), ModTime: f.modified}); err != nil {
				return nil, err
			}
			if _, err := w.Write(f.text); err != nil {
				return nil, err
			}
		}
		if err := w.Close(); err != nil {
			return nil, err
		}
		versions = append(versions, archive.Bytes())
	}
	return versions, nil
}

// rewrites writes each version over the one before, every block of it.
func rewrites(versions [][]byte) workload {
	return func(block int) ([]byte, iter.Seq2[int, []byte]) {
		padded := func(b []byte) []byte { return slices.Concat(b, make([]byte, (block-len(b)%block)%block)) }
		return padded(versions[0]), func(yield func(int, []byte) bool) {
			for _, version := range versions[1:] {
				version = padded(version)
				for offset := 0; offset < len(version); offset += block {
					if !yield(offset, version[offset:][:block]) {
						return
					}
				}
			}
		}
	}
}
