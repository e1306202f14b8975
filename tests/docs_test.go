package tests

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/tests/internal/sources"
)

func TestTheTestsThatTheGuaranteesNameExist(t *testing.T) {
	root := sources.Root(t)
	var code strings.Builder
	require.NoError(t, filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, "_test.go") {
			return err
		}
		data, err := os.ReadFile(path)
		code.Write(data)
		return err
	}))
	page, err := os.ReadFile(filepath.Join(root, "docs", "guarantees.md"))
	require.NoError(t, err)
	named := regexp.MustCompile("`((?:Test|Fuzz)\\w+)`").FindAllStringSubmatch(string(page), -1)
	require.NotEmpty(t, named)
	for _, name := range named {
		defined := strings.Contains(code.String(), "func "+name[1]+"(")
		assert.True(t, defined, name[1])
	}
}

func TestTheTutorialsCodeIsTheExamples(t *testing.T) {
	read := func(path string) string {
		data, err := os.ReadFile(filepath.Join(sources.Root(t), path))
		require.NoError(t, err)
		return string(data)
	}
	squeeze := func(text string) string { return strings.Join(strings.Fields(text), " ") }
	code := squeeze(read("examples/receipts/receipts.go") + read("examples/receipts/receipts_test.go"))
	blocks := regexp.MustCompile("(?s)```go\n(.*?)```").FindAllStringSubmatch(read("docs/write-a-layer.md"), -1)
	require.NotEmpty(t, blocks)
	for _, block := range blocks {
		compiled := strings.Contains(code, squeeze(block[1]))
		assert.True(t, compiled, block[1])
	}
}
