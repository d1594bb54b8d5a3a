//! Rows of cells.

use super::{Line, Tone};

pub(crate) struct Table {
    headings: Vec<Line>,
    rows: Vec<Vec<Line>>,
}

impl Table {
    pub(crate) fn new(headings: impl IntoIterator<Item = impl ToString>) -> Self {
        let headings = headings.into_iter().map(|heading| Tone::Strong.paint(heading)).collect();
        Self { headings, rows: Vec::new() }
    }

    pub(crate) fn row(&mut self, cells: impl IntoIterator<Item = Line>) {
        let mut cells: Vec<Line> = cells.into_iter().map(Line::without_tabs).collect();
        while cells.pop_if(|cell| cell.width() == 0).is_some() {}
        self.rows.push(cells);
    }

    pub(super) fn plain(self) -> Vec<Line> {
        let join = |row: Vec<Line>| row.into_iter().reduce(|line, cell| line.then("\t").then(cell));
        self.rows.into_iter().filter_map(join).collect()
    }

    pub(super) fn aligned(mut self) -> Vec<Line> {
        self.headings.truncate(self.rows.iter().map(Vec::len).max().unwrap_or_default());
        self.rows.insert(0, self.headings);
        let widest = |column| {
            let cells = self.rows.iter().filter_map(|row| row.get(column));
            cells.map(Line::width).max()
        };
        let widths: Vec<usize> = (0..).map_while(widest).collect();
        let join = |row: Vec<Line>| {
            let (mut line, mut gap) = (Line::default(), 0);
            for (cell, width) in row.into_iter().zip(&widths) {
                line = line.then(" ".repeat(gap));
                gap = width - cell.width() + 2;
                line = line.then(cell);
            }
            line
        };
        self.rows.into_iter().filter(|row| !row.is_empty()).map(join).collect()
    }
}
