// Package suggest finds the word that somebody meant to type.
package suggest

import "strings"

// longest bounds the words that are compared, and so the work.
const longest = 64

// Nearest returns the known word that typed is a slip of; empty if none is close.
// Case does not count, nor does the difference between - and _.
func Nearest(typed string, known []string) (best string) {
	if len(typed) > longest {
		return ""
	}
	fold := func(word string) []rune { return []rune(strings.ReplaceAll(strings.ToLower(word), "_", "-")) }
	word := fold(typed)
	least := min(max(len(word)/3, 1), 2) + 1
	for _, candidate := range known {
		if d := slips(word, fold(candidate)); d < least && d < len(word) {
			best, least = candidate, d
		}
	}
	return best
}

// Hint returns the end of an error message that offers the Nearest word, if there is one.
func Hint(typed string, known []string) string {
	if best := Nearest(typed, known); best != "" {
		return "; did you mean " + best + "?"
	}
	return ""
}

// slips counts the letters that are missing, added, wrong or swapped with their neighbour.
func slips(a, b []rune) int {
	d := make([][]int, len(a)+1)
	for i := range d {
		d[i] = make([]int, len(b)+1)
		for j := range d[i] {
			switch {
			case i == 0 || j == 0:
				d[i][j] = i + j
			case a[i-1] == b[j-1]:
				d[i][j] = d[i-1][j-1]
			default:
				d[i][j] = 1 + min(d[i-1][j], d[i][j-1], d[i-1][j-1])
				if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
					d[i][j] = min(d[i][j], 1+d[i-2][j-2])
				}
			}
		}
	}
	return d[len(a)][len(b)]
}
