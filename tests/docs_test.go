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

var (
	anyCodeBlock  = regexp.MustCompile("(?s)```.*?```")
	goCodeBlock   = regexp.MustCompile("(?s)```go\n(.*?)```")
	quotedTest    = regexp.MustCompile("`((?:Test|Fuzz)\\w+)`")
	declaredTest  = regexp.MustCompile(`(?m)^func ((?:Test|Fuzz)\w+)\(`)
	markdownLink  = regexp.MustCompile(`\]\(([^)]+)\)`)
	markdownTitle = regexp.MustCompile(`(?m)^#+ (.+)$`)
	notInAnchor   = regexp.MustCompile(`[^\p{L}\p{N}_ -]`)
)

func TestTheTestsThatTheManualNamesExist(t *testing.T) {
	declared := declaredTests(t)
	named := 0
	for _, page := range manualPages(t) {
		for _, name := range captures(quotedTest, readText(t, page)) {
			named++
			assert.True(t, declared[name], "%s names %s, which does not exist", page, name)
		}
	}
	require.NotZero(t, named)
}

func TestTheManualsLinksResolve(t *testing.T) {
	for _, page := range manualPages(t) {
		for _, link := range captures(markdownLink, proseOf(t, page)) {
			if strings.Contains(link, "://") {
				continue
			}
			file, anchor, hasAnchor := strings.Cut(link, "#")
			target := page
			if file != "" {
				target = filepath.Join(filepath.Dir(page), file)
			}
			_, err := os.Stat(target)
			if err != nil {
				t.Errorf("%s links to %s: %v", page, link, err)
				continue
			}
			if hasAnchor {
				assert.Contains(t, anchorsOf(t, target), anchor, "%s links to %s", page, link)
			}
		}
	}
}

func TestTheReadmeListsEveryPage(t *testing.T) {
	root := sources.Root(t)
	links := captures(markdownLink, proseOf(t, filepath.Join(root, "README.md")))
	for _, page := range pagesIn(t, filepath.Join(root, "docs")) {
		assert.Contains(t, links, "docs/"+filepath.Base(page))
	}
}

func TestTheTutorialsCodeIsTheExamples(t *testing.T) {
	root := sources.Root(t)
	layer := readText(t, filepath.Join(root, "examples", "receipts", "receipts.go"))
	test := readText(t, filepath.Join(root, "examples", "receipts", "receipts_test.go"))
	code := squeezeBlanks(layer + test)

	blocks := captures(goCodeBlock, readText(t, filepath.Join(root, "docs", "write-a-layer.md")))
	require.NotEmpty(t, blocks)
	for _, block := range blocks {
		inExample := strings.Contains(code, squeezeBlanks(block))
		assert.True(t, inExample, "examples/receipts does not contain:\n%s", block)
	}
}

// manualPages returns the paths of the Markdown files at the top of the repository and in docs.
func manualPages(t *testing.T) []string {
	root := sources.Root(t)
	return append(pagesIn(t, root), pagesIn(t, filepath.Join(root, "docs"))...)
}

func pagesIn(t *testing.T, dir string) []string {
	pages, err := filepath.Glob(filepath.Join(dir, "*.md"))
	require.NoError(t, err)
	require.NotEmpty(t, pages)
	return pages
}

// declaredTests returns the names of all tests and fuzzers in the repository.
func declaredTests(t *testing.T) map[string]bool {
	declared := map[string]bool{}
	err := filepath.WalkDir(sources.Root(t), func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, "_test.go") {
			return err
		}
		for _, name := range captures(declaredTest, readText(t, path)) {
			declared[name] = true
		}
		return nil
	})
	require.NoError(t, err)
	return declared
}

// anchorsOf returns the anchors that GitHub makes of a page's headings. It puts a heading in
// lower case, drops its punctuation, and turns each space into a hyphen.
func anchorsOf(t *testing.T, page string) []string {
	var anchors []string
	for _, title := range captures(markdownTitle, proseOf(t, page)) {
		words := notInAnchor.ReplaceAllString(strings.ToLower(title), "")
		anchors = append(anchors, strings.ReplaceAll(words, " ", "-"))
	}
	return anchors
}

// proseOf returns a page without its code blocks, in which text can look like a link or a heading.
func proseOf(t *testing.T, page string) string {
	return anyCodeBlock.ReplaceAllString(readText(t, page), "")
}

// captures returns the first group of each match of pattern in text.
func captures(pattern *regexp.Regexp, text string) []string {
	var found []string
	for _, match := range pattern.FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

func squeezeBlanks(text string) string {
	return strings.Join(strings.Fields(text), " ")
}

func readText(t *testing.T, path string) string {
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	return string(data)
}
