package console

import (
	"bytes"
	"fmt"
	"io"
	"os"
)

// maxSecretFile bounds a file of secrets.
const maxSecretFile = 4 << 10

// ReadSecret returns the one word in a file, however an editor or a shell has
// saved it. Errors never quote the file.
func ReadSecret(path string) (string, error) {
	data, err := readText(path)
	if err != nil {
		return "", err
	}
	fields := bytes.FieldsFunc(data, isBlank)
	if len(fields) != 1 || fields[0][0] == '#' {
		return "", fmt.Errorf("%s must hold one word, which does not start with #", path)
	}
	return string(fields[0]), nil
}

// ReadSecrets returns the words in a file. As in a script, a word that starts with # begins a comment.
func ReadSecrets(path string) ([]string, error) {
	data, err := readText(path)
	if err != nil {
		return nil, err
	}
	var secrets []string
	for line := range bytes.FieldsFuncSeq(data, func(r rune) bool { return r == '\n' || r == '\r' }) {
		for _, word := range split(nil, line) {
			secrets = append(secrets, string(word))
		}
	}
	return secrets, nil
}

func readText(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	text, _ := decode(f)
	data, err := io.ReadAll(io.LimitReader(text, maxSecretFile+1))
	if err == nil && len(data) > maxSecretFile {
		err = fmt.Errorf("%s is longer than %d bytes", path, maxSecretFile)
	}
	return data, err
}
