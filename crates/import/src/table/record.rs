//! A row's values by column. Each error names the line, the column and the text.

use std::borrow::Cow;

use allot_auction::Micros;

use super::{Column, Doubt, Header, Layout, Table};
use crate::cell::{self, Currencies, narrow, split_currency};
use crate::error::{Error, Place, quoted};
use crate::guard::{composed, is_failed_formula, unguarded};
use crate::source::Row;

pub(crate) struct Record<'a> {
    table: &'a Table,
    pub row: &'a Row,
    pub place: Place,
}

impl<'a> Record<'a> {
    pub(super) fn new(table: &'a Table, row: &'a Row) -> Self {
        Self { table, row, place: table.place.at(row.line) }
    }

    pub fn header(&self) -> &'a Header {
        &self.table.header
    }

    /// Where the column's value stands, if it has one.
    fn filled(&self, column: Column) -> Option<usize> {
        let header = self.header();
        let is_filled = |at: &usize| match self.row.cell(*at) {
            "" => false,
            "--" | "'--" => header.layout == Layout::Plain,
            "null" => header.layout != Layout::Apple || column != Column::Bid,
            "delete_value" => header.layout != Layout::Microsoft || column == Column::End,
            // Microsoft's id for a budget that is not shared.
            "0" => column != Column::BudgetName,
            _ => true,
        };
        header.place(column).filter(is_filled).or_else(|| header.echo(column).filter(is_filled))
    }

    /// Empty if the column is missing, or has an export's mark for no value.
    pub fn cell(&self, column: Column) -> &'a str {
        let text = self.filled(column).map_or("", |at| self.row.cell(at));
        if column.has_words() { self.table.mapping.word(text) } else { text }
    }

    /// Refuses a row if a column that is not read raises a doubt that `matters` for it.
    pub fn check_unread(&self, matters: impl Fn(Doubt) -> bool) -> Result<(), Error> {
        let text = |at| self.table.mapping.word(self.row.cell(at));
        let doubt =
            self.table.unread.iter().find(|it| it.doubt(text(it.place)).is_some_and(&matters));
        doubt.map_or(Ok(()), |column| {
            let [name, text] =
                [&self.header().row, self.row].map(|it| quoted(it.cell(column.place)));
            Err(self.place.error(format!(
                "column {name} is not read, and its {text} may mean that the row is paused or \
                 negative; pass --column {name}=status, =match, =negative or =ignore"
            )))
        })
    }

    pub fn error(&self, column: Column, cause: impl std::fmt::Display) -> Error {
        let (name, text) = (self.header().name(column), quoted(self.cell(column)));
        self.place.error(format!("{} {text} {cause}", name.escape_debug()))
    }

    pub fn read<T>(
        &self,
        column: Column,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<T>, Error> {
        let text = Some(self.cell(column)).filter(|text| !text.is_empty());
        text.map(parse).transpose().map_err(|cause| self.error(column, cause))
    }

    /// Free text. Unless it is guarded, it is made the same however its accents and spaces were typed.
    pub fn text(&self, column: Column) -> Result<String, Error> {
        let cell = self.cell(column);
        if is_failed_formula(cell) {
            return Err(
                self.error(column, "is a formula's error; type the text after an apostrophe")
            );
        }
        Ok(unguarded(cell).map_or_else(|| composed(cell), Cow::from).into())
    }

    pub fn amount(
        &self,
        column: Column,
        currencies: &mut Currencies,
    ) -> Result<Option<Micros>, Error> {
        let Some(at) = self.filled(column) else { return Ok(None) };
        if self.row.is_number(at) {
            return self.read(column, cell::stored_amount);
        }
        let text = narrow(self.row.cell(at));
        let text = text.strip_suffix(" (enhanced)").unwrap_or(&text);
        let (number, currency) = split_currency(text);
        let usual = || self.table.usual_decimal(number);
        let amount =
            self.read(column, |_| cell::amount(number, self.table.forced_decimal, usual))?;
        currency.map_or(Ok(()), |currency| currencies.admit(currency, &self.place))?;
        Ok(amount)
    }

    /// In parts per million.
    pub fn click_rate(&self) -> Result<Option<u32>, Error> {
        let in_percent = self.header().name(Column::ClickRate).contains('%');
        self.read(Column::ClickRate, |text| {
            // A sheet shows both 0.5 and 0.005 as 0.5%, depending on the cell's format.
            if in_percent && self.filled(Column::ClickRate).is_some_and(|at| self.row.is_number(at))
            {
                return Err(
                    "could be a fraction or a percentage; store fractions, and take the % \
                            out of the header"
                        .into(),
                );
            }
            cell::rate_ppm(text, in_percent)
        })
    }
}
