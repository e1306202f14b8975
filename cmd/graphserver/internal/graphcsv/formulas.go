package graphcsv

import (
	"strings"
	"unicode"
)

// isFormula reports whether a spreadsheet might run text, were it not for any apostrophes
// and quotes at its start.
func isFormula(text string) bool {
	if text == "" || text[0] >= 'A' && text[0] <= 'z' {
		return false
	}
	text = strings.TrimLeft(text, `'"`)
	for _, r := range text {
		if r == '\t' || r == '\r' || !unicode.IsSpace(r) {
			return strings.ContainsRune("=+-@\t\r＝＋－＠", r)
		}
	}
	return false
}

// escapeFormulas puts an apostrophe before text that a spreadsheet might run. It also does so after each
// semicolon and newline: where lists are separated by semicolons, a spreadsheet begins a cell there in
// spite of any quotes.
func escapeFormulas(text string) string {
	return eachPiece(text, func(piece string) string {
		if isFormula(piece) {
			return "'" + piece
		}
		return piece
	})
}

// unescapeFormulas undoes escapeFormulas.
func unescapeFormulas(text string) string {
	if !strings.Contains(text, "'") {
		return text
	}
	return eachPiece(text, func(piece string) string {
		if strings.HasPrefix(piece, "'") && isFormula(piece) {
			return piece[1:]
		}
		return piece
	})
}

// eachPiece applies change to each part of text between semicolons and newlines.
func eachPiece(text string, change func(string) string) string {
	var changed strings.Builder
	for i := strings.IndexAny(text, ";\n"); i >= 0; i = strings.IndexAny(text, ";\n") {
		changed.WriteString(change(text[:i]))
		changed.WriteByte(text[i])
		text = text[i+1:]
	}
	return changed.String() + change(text)
}
