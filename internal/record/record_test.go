package record

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestFormatOneIsStable(t *testing.T) {
	const text = "1Ti2:idw1:wk3:a:1k2:\x00\ng1:g"
	want := Record{ID: "id", Writer: "w", Keys: []string{"a:1", "\x00\n"}, Groups: []string{"g"}}
	require.Equal(t, want, Decode(text))
	require.Equal(t, text, want.Encode())
	require.True(t, Decode("1Ii2:id").Intent)
}

func TestWhatIsNotUnderstoodStandsForEverything(t *testing.T) {
	for _, text := range []string{"", "2T", "1Tk9:short", "1Tk-1:", "1Tk", "1Tz0:"} {
		require.True(t, Decode(text).All, "%q", text)
	}
}

func TestHugeRecordStandsForEverything(t *testing.T) {
	huge := Record{ID: "id", Writer: "w", Keys: []string{strings.Repeat("k", maxSize)}}
	require.Equal(t, Record{ID: "id", Writer: "w", All: true}, Decode(huge.Encode()))
}
