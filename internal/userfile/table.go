package userfile

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

const (
	separators = ",;\t|"
	// maxTitleRows is how far down the header is looked for.
	maxTitleRows = 50
)

// Table is a CSV file.
type Table struct {
	// Above are the rows over the header, such as a title.
	Above  []Row
	Header Row
	// Rows leaves out empty rows and repeats of the header. Each is as wide as the header.
	Rows []Row
}

// Row is a record, with its cells trimmed.
type Row struct {
	Line  int
	Cells []string
}

// ErrNoHeader is for a table in which no row names a known column.
var ErrNoHeader = errors.New("no row names the columns")

// ReadTable reads a CSV file as spreadsheets save it. The header is the row with the most known titles,
// and the separator is the one that gives it those. Its errors name the file.
func ReadTable(path string, limit int64, known func(title string) bool) (*Table, error) {
	file, err := Open(path, limit)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	raw, err := io.ReadAll(Text(file))
	if err != nil {
		return nil, cannotRead(path, err)
	}
	table, err := parseTable(raw, known)
	if err != nil {
		return nil, cannotRead(path, err)
	}
	return table, nil
}

func parseTable(raw []byte, known func(string) bool) (*Table, error) {
	if bytes.HasPrefix(raw, []byte("PK\x03\x04")) || bytes.HasPrefix(raw, []byte("\xd0\xcf\x11\xe0")) {
		return nil, errors.New("it is a workbook; save the sheet as CSV")
	}
	// Excel saves CSV in the system's code page. That spoils only cells that are not ASCII, such as names.
	text := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(strings.ToValidUTF8(string(raw), "\uFFFD"))
	cells := 0
	for _, sign := range separators + "\n" {
		cells += strings.Count(text, string(sign))
	}
	if cells > maxValues {
		return nil, fmt.Errorf("it has more than the limit of %d cells", maxValues)
	}
	separator, header := findHeader(text, known)
	if header.Line == 0 {
		return nil, ErrNoHeader
	}
	table := &Table{Header: header}
	for next := rowsOf(text, separator); ; {
		row, err := next()
		switch {
		case errors.Is(err, io.EOF):
			return table, nil
		case err != nil:
			return nil, err
		case len(row.Cells) == 0, slices.Equal(row.Cells, header.Cells):
		case row.Line < header.Line:
			table.Above = append(table.Above, row)
		case len(row.Cells) > len(header.Cells):
			return nil, fmt.Errorf("line %d has more cells than the header has titles; "+
				"give each column a title, and put a value that has a %q in quotes", row.Line, separator)
		default:
			if cells += len(header.Cells) - len(row.Cells); cells > maxValues {
				return nil, fmt.Errorf("it has more than the limit of %d cells", maxValues)
			}
			row.Cells = append(row.Cells, make([]string, len(header.Cells)-len(row.Cells))...)
			table.Rows = append(table.Rows, row)
		}
	}
}

func findHeader(text string, known func(string) bool) (separator rune, header Row) {
	most := 0
	for _, candidate := range separators {
		next := rowsOf(text, candidate)
		for range maxTitleRows {
			row, err := next()
			if errors.Is(err, io.EOF) {
				break
			}
			count := 0
			for _, cell := range row.Cells {
				if known(cell) {
					count++
				}
			}
			if count > most {
				most, separator, header = count, candidate, row
			}
		}
	}
	return separator, header
}

// forcedText is how people keep a spreadsheet from taking a cell for a number.
var forcedText = regexp.MustCompile(`^'(.*?)'?$`)

// rowsOf returns a function that reads the next row, without the empty cells at its end.
func rowsOf(text string, separator rune) func() (Row, error) {
	reader := csv.NewReader(strings.NewReader(text))
	reader.Comma, reader.FieldsPerRecord, reader.TrimLeadingSpace = separator, -1, separator != '\t'
	return func() (Row, error) {
		cells, err := reader.Read()
		if malformed, ok := errors.AsType[*csv.ParseError](err); ok {
			// To read on would take all the rows up to the next quote for one cell.
			return Row{}, fmt.Errorf("line %d has a stray or unclosed quotation mark; remove it, or save the file "+
				"again from a spreadsheet", malformed.StartLine)
		} else if err != nil {
			return Row{}, err
		}
		row := Row{}
		row.Line, _ = reader.FieldPos(0)
		for i, cell := range cells {
			cells[i] = forcedText.ReplaceAllString(strings.TrimFunc(cell, isPadding), "$1")
			if cells[i] != "" {
				row.Cells = cells[:i+1]
			}
		}
		return row, nil
	}
}

// isPadding takes in what cannot be seen, and the no-break space of a code page.
func isPadding(r rune) bool {
	return unicode.IsSpace(r) || unicode.IsControl(r) || unicode.Is(unicode.Cf, r) || r == unicode.ReplacementChar
}

var (
	grouped   = regexp.MustCompile(`^[1-9]\d{0,2}(?:[ '’\x{a0}\x{202f}]\d{3})+\b`)
	separated = regexp.MustCompile(`^([1-9]\d{0,2})(?:,(\d{3})(\.\d)|\.(\d{3})(,\d))`)
	ambiguous = regexp.MustCompile(`^([1-9]\d{0,2})[.,](\d{3})(?:\D|$)`)
)

// Decimal rewrites a cell that begins with a number to have a decimal point and no grouping. It refuses
// one like 1,024, whose mark may be either.
func Decimal(cell string) (string, error) {
	cell = grouped.ReplaceAllStringFunc(cell, func(number string) string {
		return strings.Join(strings.FieldsFunc(number, func(r rune) bool { return !unicode.IsDigit(r) }), "")
	})
	cell = separated.ReplaceAllString(cell, "$1$2$3$4$5")
	if parts := ambiguous.FindStringSubmatch(cell); parts != nil {
		return "", fmt.Errorf("%.40q may mean %s or a fraction; write it as %[2]s or as %s.%s0",
			cell, parts[1]+parts[2], parts[1], parts[2])
	}
	return strings.NewReplacer(",", ".", "\u00a0", " ").Replace(cell), nil
}
